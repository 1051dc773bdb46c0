// Parallel tests with channels, locks, garbage, preemption by signals, a recovered fault and a child process.
package threads

import (
	"fmt"
	"os/exec"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestWorkers(t *testing.T) {
	t.Parallel()
	var group sync.WaitGroup
	var lock sync.Mutex
	jobs, lists, racy := make(chan int, 8), map[int][]int{}, 0
	for worker := 0; worker < 16; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for job := range jobs {
				racy++
				list := make([]int, job%300)
				lock.Lock()
				lists[job%1000] = list
				lock.Unlock()
			}
		}()
	}
	for job := 0; job < 100000; job++ {
		jobs <- job
	}
	close(jobs)
	group.Wait()
	fmt.Println(racy, time.Now())
	if len(lists) != 1000 {
		t.Fatal(len(lists))
	}
}

func TestCollectingStopsABusyLoop(t *testing.T) {
	t.Parallel()
	var done int32
	go func() {
		for atomic.LoadInt32(&done) == 0 {
		}
	}()
	time.Sleep(time.Millisecond)
	runtime.GC()
	atomic.StoreInt32(&done, 1)
}

func TestFaultBecomesPanic(t *testing.T) {
	t.Parallel()
	defer func() { _ = recover().(runtime.Error) }()
	var absent *int
	t.Fatal(*absent)
}

func TestChild(t *testing.T) {
	t.Parallel()
	if output, err := exec.Command("echo", "child").Output(); string(output) != "child\n" {
		t.Fatal(output, err)
	}
}
