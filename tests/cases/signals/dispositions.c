// sigaction reports what was set, and honours sa_mask, SA_NODEFER and SA_RESETHAND.
#include "case.h"

static volatile int own_blocked, other_blocked;

static void observe(int number) { own_blocked = is_blocked(number), other_blocked = is_blocked(SIGUSR2); }

int main(void) {
  struct sigaction action = {.sa_handler = observe, .sa_mask = only_signal(SIGUSR2)}, old;
  CHECK(sigaction(SIGBUS, &action, &old) == 0 && old.sa_handler == SIG_DFL);
  CHECK(raise(SIGBUS) == 0 && own_blocked && other_blocked && !is_blocked(SIGUSR2));
  action = (struct sigaction){.sa_handler = observe, .sa_flags = SA_NODEFER | SA_RESETHAND};
  CHECK(sigaction(SIGBUS, &action, &old) == 0 && old.sa_handler == observe && sigismember(&old.sa_mask, SIGUSR2));
  CHECK(raise(SIGBUS) == 0 && !own_blocked && !other_blocked);
  CHECK(sigaction(SIGBUS, NULL, &old) == 0 && old.sa_handler == SIG_DFL);
  CHECK_FAILS(sigaction(SIGKILL, &action, NULL), EINVAL);
  CHECK(raise(SIGWINCH) == 0 && raise(SIGCHLD) == 0 && raise(SIGURG) == 0);
  printf("%p\n", observe);
}
