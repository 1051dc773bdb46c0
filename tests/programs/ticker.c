// Prints a tick every 10 ms, beside a thread that computes, until standard input ends.
// Each line of input makes it draw 16 MB of noise, which a trace cannot compress.
#include "case.h"
#include <poll.h>

static volatile u64 progress;

static u64 compute(long) {
  for (u64 state = 0;; progress = state)
    for (int i = 0; i < 100000; i++) state = mix(state, i);
  return 0;
}

static u64 draw(void) {
  static char block[1 << 16];
  for (int i = 0; i < 256; i++) CHECK(getrandom(block, sizeof block, 0) == sizeof block);
  return WORD(block);
}

int main(void) {
  say("pid %d\n", getpid());
  spawn(compute, 0);
  char line[64];
  for (int ticks = 0, draws = 0;;) {
    if (poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, 10) == 0)
      say("tick %d %lx\n", ticks++, progress);
    else if (read(STDIN_FILENO, line, sizeof line) > 0)
      say("drawn %d %lx\n", ++draws, draw());
    else
      break;
  }
  say("finished\n");
}
