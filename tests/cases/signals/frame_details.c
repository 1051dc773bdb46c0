// What a frame and sigaction say of the alternate stack and of flags, and a handler that has no way back.
// same-as-native
#include "case.h"

enum { AUTODISARM = 1u << 31, UNSUPPORTED = 0x400 };

static void show_stack(int number, siginfo_t *, void *context) {
  stack_t now;
  CHECK(sigaltstack(NULL, &now) == 0);
  say("saved %x, now %x\n", ((ucontext_t *)context)->uc_stack.ss_flags, now.ss_flags);
  if (number == SIGUSR1) raise(SIGUSR2);
}

int main(void) {
  on_signal(SIGUSR1, show_stack, SA_ONSTACK | UNSUPPORTED), on_signal(SIGUSR2, show_stack, SA_ONSTACK);
  for (int modes[] = {0, SS_ONSTACK, AUTODISARM, SS_DISABLE, SS_DISABLE | AUTODISARM}, i = 0; i < COUNT(modes); i++) {
    CHECK(sigaltstack(&(stack_t){map_pages(32), modes[i], 32 * PAGE}, NULL) == 0);
    raise(SIGUSR1);
  }
  struct sigaction action;
  CHECK(sigaction(SIGUSR1, NULL, &action) == 0 && !(action.sa_flags & UNSUPPORTED));

  pid_t child = checked_fork();
  if (!child) syscall(SYS_rt_sigaction, SIGUSR1, (u64[]){(u64)_exit, 0, 0, 0}, NULL, 8), raise(SIGUSR1);
  say("%d\n", status_of(child));
}
