// Leftovers on the stack, far below the frames in use, are the same in a replay.
#include "case.h"

static void ignore(int) {}

int main(void) {
  signal(SIGUSR1, ignore);
  raise(SIGUSR1);
  say("%lx\n", nanoseconds(CLOCK_MONOTONIC));
  char *frame = __builtin_frame_address(0);
  u64 hash = 0;
  for (int below = 8; below < 16 * PAGE; below += 8) hash = mix(hash, WORD(frame - below));
  say("%lx\n", hash);
}
