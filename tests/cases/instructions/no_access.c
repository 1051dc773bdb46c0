// Instructions that name memory without touching it do not fault, whatever the address.
#include "companion.h"

static u64 check(long) {
  u64 wild[] = {0, -1, 1ul << 47, 1ul << 63, noise()}, sum = 0;
  for (int i = 0; i < COUNT(wild); i++) {
    u64 address;
    asm volatile("prefetcht0 (%1); prefetchnta (%1); prefetchw (%1); nopw 0(%1,%1); lea 1(%1,%1), %0"
                 : "=r"(address)
                 : "r"(wild[i]));
    CHECK(address == 2 * wild[i] + 1);
    sum += address;
  }
  return sum;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
