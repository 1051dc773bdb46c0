// A child forked inside a handler returns from that handler too, with the mask but not the pending signals.
#include "case.h"

static volatile pid_t child;

static void divide(int) { child = checked_fork(); }

int main(void) {
  sigset_t pending;
  mask_signal(SIG_BLOCK, SIGUSR2);
  signal(SIGUSR1, divide);
  raise(SIGUSR2), raise(SIGUSR1);
  CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR2) == (child != 0));
  CHECK(is_blocked(SIGUSR2) && !is_blocked(SIGUSR1));
  say("%d\n", child);
  CHECK(!child || status_of(child) == 0);
}
