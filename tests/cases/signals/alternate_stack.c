// A handler runs on the alternate stack only if it asks to, and a nested one stays there.
#include "case.h"

enum { SIZE = 16 * PAGE };
static char *stack;
static volatile int depth_on_stack;

static void handle(int number, siginfo_t *, void *) {
  stack_t current;
  int on_stack = (u64)((char *)&current - stack) < SIZE;
  CHECK(sigaltstack(NULL, &current) == 0 && (current.ss_flags == SS_ONSTACK) == on_stack);
  if (on_stack) CHECK_FAILS(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL), EPERM);
  depth_on_stack += on_stack;
  say("%p\n", &current);
  if (number == SIGUSR1) raise(SIGUSR2);
}

static u64 flags_of_stack(long) {
  stack_t current;
  CHECK(sigaltstack(NULL, &current) == 0);
  return current.ss_flags;
}

int main(void) {
  CHECK(flags_of_stack(0) == SS_DISABLE);
  CHECK_FAILS(sigaltstack(&(stack_t){.ss_sp = stack = map_pages(16), .ss_size = 100}, NULL), ENOMEM);
  CHECK(sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = SIZE}, NULL) == 0);
  on_signal(SIGUSR1, handle, SA_ONSTACK), on_signal(SIGUSR2, handle, 0);
  CHECK(raise(SIGUSR2) == 0 && depth_on_stack == 0);
  CHECK(raise(SIGUSR1) == 0 && depth_on_stack == 2);
  CHECK(join(spawn(flags_of_stack, 0)) == SS_DISABLE);
}
