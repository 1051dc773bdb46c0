// exit ends threads that are computing, printing, blocked, or in a loop that touches no memory.
// exit: 7
// varies
// also: --order access | --cores 1 | --chaos
#include "case.h"

static volatile u64 word, lines;

static u64 busy(long kind) {
  if (kind == 0)
    for (;;) word++;
  if (kind == 1)
    for (;;) say("%lu\n", word), lines++;
  if (kind == 2)
    for (;;) pause();
  for (;;) asm volatile("");
  return 0;
}

int main(void) {
  for (int kind = 0; kind < 4; kind++) spawn(busy, kind);
  AWAIT(lines > 20 && word);
  exit(7);
}
