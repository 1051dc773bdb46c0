// A fault signal that is sent, not raised, can be blocked, awaited and ignored, and a handler can send itself a copy.
// same-as-native
#include "case.h"
#include <poll.h>

static volatile int handled, code;
static void note(int, siginfo_t *info, void *) { handled++, code = info->si_code; }

int main(void) {
  sigset_t nothing, pending;
  sigemptyset(&nothing);
  for (int numbers[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP}, i = 0; i < COUNT(numbers); i++) {
    int number = numbers[i];
    sigset_t set = only_signal(number);
    handled = 0;
    on_signal(number, note, 0), mask_signal(SIG_BLOCK, number), raise(number);
    CHECK(sigpending(&pending) == 0 && sigismember(&pending, number) && handled == 0);
    CHECK(ppoll(NULL, 0, &(struct timespec){0, 1000}, &set) == 0);
    CHECK_FAILS(sigsuspend(&nothing), EINTR);
    CHECK(handled == 1 && is_blocked(number));
    kill(getpid(), number);
    CHECK(sigwaitinfo(&set, NULL) == number);

    siginfo_t copy = {.si_signo = number, .si_code = 1};
    CHECK(syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), number, &copy) == 0 && handled == 1);
    mask_signal(SIG_UNBLOCK, number);
    CHECK(handled == 2 && code == 1);
  }

  // Several that are pending all come before sigsuspend returns, and the old mask holds afterwards.
  handled = 0;
  for (int number = SIGUSR1; number <= SIGUSR2; number++) on_signal(number, note, 0), mask_signal(SIG_BLOCK, number), raise(number);
  CHECK_FAILS(sigsuspend(&nothing), EINTR);
  printf("%d %d\n", handled, is_blocked(SIGUSR2));
}
