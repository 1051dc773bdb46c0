// Threads that write different bytes of one word lose nothing.
// varies
// also: --order owner | --order access
#include "case.h"

static _Alignas(8) volatile unsigned char bytes[8];

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 10000); i++) bytes[id]++, seen = mix(seen, WORD(bytes));
  CHECK(bytes[id] == 10000 % 256);
  return seen;
}

int main(void) { printf("%lx\n", race(4, work)); }
