// A thread other than the first ends the process, and runs its exit handlers.
// exit: 3
// expect: ^handler
#include "case.h"

static volatile u64 word;

static void report(void) { printf("handler %lu\n", word); }
static u64 leave(long) { exit(3); }

int main(void) {
  atexit(report);
  spawn(leave, 0);
  for (;;) word++;
}
