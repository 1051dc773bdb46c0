// fnstenv reveals where the last x87 instruction was, which must be the same in a replay.
#include "companion.h"

static u64 check(long) {
  unsigned environment[7];
  asm volatile("fldz; fnstenv %0; fldenv %0; fstp %%st" : "=m"(environment) : : "st");
  CHECK((environment[0] & 0xffff) == 0x37f);
  say("%x\n", environment[3]);
  return noise();
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
