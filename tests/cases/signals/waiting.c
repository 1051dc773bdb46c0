// sigwaitinfo and signalfd take a signal without a handler; sigsuspend, ppoll and pselect unblock one while they wait.
#include "case.h"
#include <poll.h>
#include <sys/signalfd.h>

static volatile int handled;

static void count(int) { handled++; }
static u64 send(long) { return kill(getpid(), SIGUSR1); }

int main(void) {
  sigset_t wanted = only_signal(SIGUSR1), others = only_signal(SIGUSR2);
  siginfo_t info;
  struct signalfd_siginfo record;
  signal(SIGUSR1, count);
  mask_signal(SIG_BLOCK, SIGUSR1);
  CHECK_FAILS(sigtimedwait(&wanted, &info, &(struct timespec){0, 1000}), EAGAIN);
  spawn(send, 0);
  CHECK(sigwaitinfo(&wanted, &info) == SIGUSR1 && info.si_pid == getpid());
  spawn(send, 0);
  CHECK(read(signalfd(-1, &wanted, 0), &record, sizeof record) == sizeof record && record.ssi_signo == SIGUSR1);
  spawn(send, 0);
  CHECK_FAILS(sigsuspend(&others), EINTR);
  spawn(send, 0);
  CHECK_FAILS(ppoll(NULL, 0, NULL, &others), EINTR);
  raise(SIGUSR1);
  CHECK_FAILS(pselect(0, NULL, NULL, NULL, NULL, &others), EINTR);
  CHECK(handled == 3 && is_blocked(SIGUSR1) && !is_blocked(SIGUSR2));
  printf("%d\n", record.ssi_pid);
}
