// A handler runs while its thread waits on a futex; the wait then fails, or goes on if the handler asks for restarts.
#include "futex.h"

static volatile int word, handled;

static void count(int, siginfo_t *, void *) { handled++; }
static u64 wait_once(long) { return futex(&word, FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0) ? errno : 0; }

static pthread_t interrupt_waiter(int flags) {
  on_signal(SIGUSR1, count, flags);
  pthread_t waiter = spawn(wait_once, handled = 0);
  await_waiters(&word, 1);
  pthread_kill(waiter, SIGUSR1);
  AWAIT(handled);
  return waiter;
}

int main(void) {
  CHECK(join(interrupt_waiter(0)) == EINTR);
  pthread_t waiter = interrupt_waiter(SA_RESTART);
  await_waiters(&word, 1);
  CHECK(futex(&word, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0) == 1 && join(waiter) == 0);
  printf("%lx\n", waiter);
}
