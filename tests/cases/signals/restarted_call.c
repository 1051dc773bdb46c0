// With SA_RESTART the handler runs while the read is blocked, and the read then gets what the handler wrote.
#include "machine.h"

static int channel[2];
static volatile u64 ticks, last_rip;

static void tick(int, siginfo_t *, void *context) {
  last_rip = REGISTERS(context)[REG_RIP];
  if (++ticks < 5)
    alarm_soon();
  else
    send_word(channel[1], ticks);
}

int main(void) {
  CHECK(pipe(channel) == 0);
  on_signal(SIGALRM, tick, SA_RESTART);
  alarm_soon();
  CHECK(receive_word(channel[0]) == 5);
  printf("%lx\n", last_rip);
}
