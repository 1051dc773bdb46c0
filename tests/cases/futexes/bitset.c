// A wake with a bit set picks its waiters, and a wait with one takes an absolute time on either clock.
#include "futex.h"

static volatile int word;

static u64 wait_for(long bits) { return futex(&word, FUTEX_WAIT_BITSET_PRIVATE, 0, 0, NULL, bits); }

int main(void) {
  pthread_t low = spawn(wait_for, 1), high = spawn(wait_for, 6);
  await_waiters(&word, 2);
  CHECK(futex(&word, FUTEX_WAKE_BITSET_PRIVATE, INT_MAX, 0, NULL, 8) == 0);
  CHECK(futex(&word, FUTEX_WAKE_BITSET_PRIVATE, INT_MAX, 0, NULL, 4) == 1 && join(high) == 0);
  CHECK(futex(&word, FUTEX_WAKE_PRIVATE, INT_MAX, 0, NULL, 0) == 1 && join(low) == 0);
  CHECK_FAILS(wait_for(0), EINVAL);
  struct timespec soon = in_a_millisecond(CLOCK_MONOTONIC);
  CHECK_FAILS(futex(&word, FUTEX_WAIT_BITSET_PRIVATE, 0, (long)&soon, NULL, -1), ETIMEDOUT);
  soon = in_a_millisecond(CLOCK_REALTIME);
  CHECK_FAILS(futex(&word, FUTEX_WAIT_BITSET_PRIVATE | FUTEX_CLOCK_REALTIME, 0, (long)&soon, NULL, -1), ETIMEDOUT);
  printf("%ld\n", soon.tv_nsec);
}
