// A blocked signal stays pending, merges with its repeats, and arrives before the call that unblocks it returns.
#include "case.h"

static volatile int handled;

static void count(int) { handled++; }

int main(void) {
  sigset_t pending, all;
  signal(SIGUSR1, count), signal(SIGSEGV, count);
  for (int i = 0; i < 2; i++) {
    int number = i ? SIGSEGV : SIGUSR1;
    mask_signal(SIG_BLOCK, number);
    raise(number), raise(number);
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, number) && handled == i);
    mask_signal(SIG_UNBLOCK, number);
    CHECK(handled == i + 1);
  }
  sigfillset(&all);
  CHECK(sigprocmask(SIG_SETMASK, &all, NULL) == 0 && !is_blocked(SIGKILL) && is_blocked(SIGTRAP) &&
        is_blocked(SIGRTMAX));
  raise(SIGUSR1);
  signal(SIGUSR1, SIG_IGN);
  CHECK(sigpending(&pending) == 0 && !sigismember(&pending, SIGUSR1));
  printf("%d\n", getpid());
}
