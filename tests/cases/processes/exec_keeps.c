// exec keeps descriptors, the mask, pending and ignored signals; it drops handlers and close-on-exec descriptors.
// expect: ^kept
#include "case.h"

static void handle(int) {}

int main(int arguments, char **argument) {
  sigset_t pending;
  if (arguments == 1) {
    CHECK(dup2(STDOUT_FILENO, 20) == 20 && dup3(STDOUT_FILENO, 21, O_CLOEXEC) == 21);
    signal(SIGUSR1, handle), signal(SIGTRAP, SIG_IGN);
    mask_signal(SIG_BLOCK, SIGUSR2), mask_signal(SIG_BLOCK, SIGSEGV), raise(SIGUSR2);
    execl(argument[0], argument[0], "again", NULL);
    abort();
  }
  CHECK(signal(SIGUSR1, SIG_DFL) == SIG_DFL && signal(SIGTRAP, SIG_DFL) == SIG_IGN && is_blocked(SIGSEGV));
  CHECK(sigpending(&pending) == 0 && sigismember(&pending, SIGUSR2));
  CHECK_FAILS(fcntl(21, F_GETFD), EBADF);
  dprintf(20, "kept %d\n", getpid());
}
