// A sequence lock's reader checks that the count is even twice, not that it is unchanged.
// kind: lock-free
// threads: 3
#include "bug.h"

static atomic_int sequence, seconds, ticks;

static void *writer(void *unused) {
  work(100000);
  for (int now = 1; now <= 5; now++) {
    sequence++;
    seconds = now;
    ticks = 100 * now;
    sequence++;
  }
  return unused;
}

static void *reader(void *unused) {
  if (sequence % 2) return unused;
  int seen_seconds = seconds, seen_ticks = ticks;
  if (sequence % 2 == 0) assert(seen_ticks == 100 * seen_seconds);
  return unused;
}

int main(void) { run_both(reader, writer); }
