// A handler reaps one child for each SIGCHLD, although two signals can become one.
// kind: signals
// threads: 3
#include "bug.h"

static volatile sig_atomic_t reaped;

static void reap(int number) { reaped += number && waitpid(-1, NULL, WNOHANG) > 0; }

static int quick(void) { return 0; }

static int slow(void) {
  work(5000000);
  return 0;
}

int main(void) {
  sigset_t exits, none;
  sigemptyset(&none), sigemptyset(&exits), sigaddset(&exits, SIGCHLD);
  signal(SIGCHLD, reap);
  sigprocmask(SIG_BLOCK, &exits, NULL);
  spawn(quick);
  spawn(slow);
  while (reaped < 2) sigsuspend(&none);
}
