// One thread crashes while two others print and race.
// exit: 139
// varies
// also: --order access | --cores 1
#include "case.h"

static volatile u64 lines;
static u64 *volatile nowhere;

static u64 print(long id) {
  for (;;) say("%ld %lu\n", id, lines++);
  return 0;
}

static u64 crash(long) {
  AWAIT(lines > 50);
  return *nowhere;
}

int main(void) {
  spawn(print, 0), spawn(crash, 0);
  print(1);
}
