// Dekker's lock without fences. It is correct if memory is sequentially consistent, and x86's is not: a thread's store
// to its own flag can still be in the store buffer when it loads the other's, and then both threads get in.
//
// Only `ditto record --order relaxed` keeps this bug. It needs two cores.

#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

// Each on a cache line of its own, as in a lock that was tuned for speed.
static struct {
  _Alignas(64) volatile int value;
} wants[2], turn, inside;

static long rounds = 50000;
static pthread_barrier_t start;

static void lock(int me) {
  wants[me].value = 1;
  // The bug: `__atomic_thread_fence(__ATOMIC_SEQ_CST)` belongs here, and after the store at the end of the loop.
  while (wants[!me].value) {
    if (turn.value == me) continue;
    wants[me].value = 0;
    for (int spins = 1; turn.value != me; spins++)
      if (spins % 1000 == 0) sched_yield();
    wants[me].value = 1;
  }
}

static void unlock(int me) {
  turn.value = !me;
  wants[me].value = 0;
}

static void *work(void *id) {
  int me = (intptr_t)id;
  pthread_barrier_wait(&start);
  for (long round = 0; round < rounds; round++) {
    lock(me);
    inside.value = me;
    for (int look = 0; look < 4; look++) {
      if (inside.value == me) continue;
      printf("round %ld: thread %d is not alone in the critical section\n", round, me);
      exit(1);
    }
    unlock(me);
  }
  return NULL;
}

int main(int argc, char **argv) {
  pthread_t threads[2];
  if (argc > 1) rounds = atol(argv[1]);
  pthread_barrier_init(&start, NULL, 2);
  for (intptr_t i = 0; i < 2; i++) pthread_create(&threads[i], NULL, work, (void *)i);
  for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
  printf("the lock held for %ld rounds\n", rounds);
  return 0;
}
