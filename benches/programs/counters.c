// Unsynchronised increments of random counters.
// Arguments: threads, increments per thread, counters.
#include "bench.h"

static volatile u64 counters[4096];
static long increments, used;

static void *work(void *id) {
  u64 random = (u64)id + 1, seen = 0;
  for (long i = 0; i < increments; i++) {
    random = mix(random, i);
    u64 value = counters[random & (used - 1)];
    seen = mix(seen, value);
    counters[random & (used - 1)] = value + 1;
  }
  return (void *)seen;
}

int main(int argc, char **argv) {
  int threads = argument_or(argc, argv, 1, 4);
  increments = argument_or(argc, argv, 2, 2000000);
  used = argument_or(argc, argv, 3, 64);
  u64 seen = run_threads(threads, work), total = 0;
  for (int i = 0; i < used; i++) total += counters[i];
  printf("seen %lx lost %lu\n", seen, threads * increments - total);
}
