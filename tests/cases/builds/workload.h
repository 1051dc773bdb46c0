// What each kind of executable is put through: a race, a mutex, the heap, thread-local storage, a clock and a signal.
#pragma once
#include "case.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static volatile u64 racy, guarded, signals;
static __thread u64 seen = 1;

static void count_signal(int) { signals++; }

static u64 work(long id) {
  for (long i = 0; racing(i, 5000); i++) {
    racy = mix(racy, id);
    if (i % 50) continue;
    void *block = malloc(i + 1);
    pthread_mutex_lock(&mutex);
    seen = mix(seen, guarded++ + (u64)block);
    pthread_mutex_unlock(&mutex);
    free(block);
  }
  return seen;
}

static void run_workload(void) {
  signal(SIGUSR1, count_signal);
  u64 hash = race(3, work);
  CHECK(guarded == 300 && seen == 1 && raise(SIGUSR1) == 0 && signals == 1);
  printf("%lx %lx %lu\n", hash, racy, nanoseconds(CLOCK_MONOTONIC));
}
