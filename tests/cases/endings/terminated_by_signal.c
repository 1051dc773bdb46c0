// A signal with the default action ends the process from a thread that is computing.
// exit: 143
#include "case.h"

static volatile u64 word;

static u64 count(long) {
  for (;;) word++;
  return 0;
}

int main(void) {
  pthread_t counter = spawn(count, 0);
  AWAIT(word);
  say("%lu\n", word);
  pthread_kill(counter, SIGTERM);
  join(counter);
}
