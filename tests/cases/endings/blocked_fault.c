// A fault kills even when its signal is blocked and has a handler.
// exit: 132
#include "case.h"

static void unreachable(int) { CHECK(!"a blocked handler"); }

int main(void) {
  signal(SIGILL, unreachable);
  mask_signal(SIG_BLOCK, SIGILL);
  say("%lx\n", noise());
  __builtin_trap();
}
