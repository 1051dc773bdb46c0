// The Ditto paper's microbenchmark: threads increment randomly chosen counters without any synchronisation.
//
// An increment is a load and then a store. When two threads load the same value, one of their increments is lost, so
// the result depends on the exact order of all the accesses.
//
// Usage: racy_counters [THREADS [INCREMENTS]]

#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { COUNTERS = 8, MAX_THREADS = 64 };

// volatile makes the compiler keep every load and store. It does not make an increment atomic.
static volatile long counters[COUNTERS];
static long increments = 2000000;
static pthread_barrier_t start;

// Marsaglia's xorshift generator.
__attribute__((noinline)) static uint64_t next_random(uint64_t state) {
  state ^= state << 13;
  state ^= state >> 7;
  return state ^ state << 17;
}

static void *count(void *seed) {
  // Each thread picks the same counters in every run: only the interleaving differs.
  uint64_t random = (uintptr_t)seed + 1;
  pthread_barrier_wait(&start);
  for (long i = 0; i < increments; i++) {
    volatile long *counter = &counters[random % COUNTERS];
    long value = *counter;
    // Work between the load and the store lets another thread get in, even on one core.
    random = next_random(random);
    *counter = value + 1;
  }
  return NULL;
}

int main(int argc, char **argv) {
  int thread_count = argc > 1 ? atoi(argv[1]) : 4;
  if (argc > 2) increments = atol(argv[2]);
  if (thread_count < 1 || thread_count > MAX_THREADS || increments < 1) {
    fprintf(stderr, "usage: %s [THREADS [INCREMENTS]], with 1 to %d threads\n", argv[0], MAX_THREADS);
    return 2;
  }

  pthread_t threads[MAX_THREADS];
  pthread_barrier_init(&start, NULL, thread_count);
  for (intptr_t i = 0; i < thread_count; i++) pthread_create(&threads[i], NULL, count, (void *)i);
  for (int i = 0; i < thread_count; i++) pthread_join(threads[i], NULL);

  long total = 0, expected = thread_count * increments;
  printf("counters:");
  for (int i = 0; i < COUNTERS; i++) {
    printf(" %ld", counters[i]);
    total += counters[i];
  }
  printf("\n%ld of %ld increments were lost\n", expected - total, expected);
  return 0;
}
