// The Ditto paper's unsynchronised counters. Recording must not hide the lost updates.
// varies
// sometimes: lost [1-9]
// also: --order owner | --order access | --granularity line | --granularity page | --cores 1 | --cores 8
#include "case.h"

enum { THREADS = 4, STEPS = 20000 };
static volatile u64 counters[16];

static u64 work(long id) {
  u64 random = id, seen = 0;
  for (long i = 0; i < STEPS; i++) {
    random = mix(random, i);
    u64 value = counters[random % 16];
    racing(i, STEPS);
    counters[random % 16] = value + 1;
    seen = mix(seen, value);
  }
  return seen;
}

int main(void) {
  u64 seen = race(THREADS, work), total = 0;
  for (int i = 0; i < 16; i++) total += counters[i];
  CHECK(total <= THREADS * STEPS);
  printf("%lx lost %lu\n", seen, THREADS * STEPS - total);
}
