// A worker reports that it is done, and then touches the job that its owner has unmapped.
// kind: use after free
// threads: 2
#include "bug.h"

#include <sys/mman.h>

static struct job {
  atomic_int done;
  volatile long finished_jobs;
} *job;

static void *worker(void *unused) {
  job->done = 1;
  job->finished_jobs++;
  return unused;
}

int main(void) {
  job = mmap(NULL, sizeof *job, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  pthread_t thread = start(worker, 0);
  while (!job->done) sched_yield();
  munmap(job, sizeof *job);
  join(thread);
}
