// SIGKILL gives no warning, yet everything printed before it replays.
// exit: 137
// expect: ^last \w+$
#include "case.h"

static volatile u64 word;

static u64 count(long) {
  for (;;) word++;
  return 0;
}

int main(void) {
  spawn(count, 0);
  AWAIT(word);
  say("last %lx\n", word);
  kill(getpid(), SIGKILL);
}
