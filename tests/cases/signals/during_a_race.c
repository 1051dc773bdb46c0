// Signals arrive while threads contend for a word, and the handler touches that word too.
// varies
// also: --order owner | --order access | --cores 1 | --order relaxed
#include "machine.h"

static volatile u64 word, ticks;

static void tick(int) {
  word = mix(word, gettid());
  if (++ticks < 20) alarm_soon();
}

static u64 work(long id) {
  mask_signal(SIG_UNBLOCK, SIGALRM);
  if (id == 0) alarm_soon();
  while (ticks < 20) word = mix(word, id);
  return word;
}

int main(void) {
  signal(SIGALRM, tick);
  mask_signal(SIG_BLOCK, SIGALRM);
  printf("%lx\n", race(2, work));
}
