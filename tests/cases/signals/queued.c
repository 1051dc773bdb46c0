// Real-time signals queue up with their values, and arrive in order.
#include "case.h"

static volatile u64 received[10], count;

static void note(int, siginfo_t *info, void *) {
  CHECK(info->si_code == SI_QUEUE);
  received[count++] = (u64)info->si_value.sival_ptr;
}

int main(void) {
  u64 first = noise();
  on_signal(SIGRTMIN, note, 0);
  mask_signal(SIG_BLOCK, SIGRTMIN);
  for (int i = 0; i < 10; i++)
    CHECK(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_ptr = (void *)(first + i)}) == 0);
  mask_signal(SIG_UNBLOCK, SIGRTMIN);
  CHECK(count == 10);
  for (int i = 0; i < 10; i++) CHECK(received[i] == first + i);
  printf("%lx\n", received[9]);
}
