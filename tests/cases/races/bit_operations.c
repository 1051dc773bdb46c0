// Threads flip the same bits, each from a base address of its own, so only the offset says that they conflict.
// varies
// also: --order owner | --order access | --order relaxed
#include "case.h"

static u64 bits[2048];

static u64 work(long id) {
  u64 *base = bits + id * 1000, seen = 0;
  for (long i = 0; racing(i, 64 * 200); i++) {
    _Bool was_set;
    asm volatile("lock btcq %2, (%1)"
                 : "=@ccc"(was_set)
                 : "r"(base), "r"((bits + 1500 - base) * 64 + i % 64)
                 : "memory");
    seen = mix(seen, was_set);
  }
  return seen;
}

int main(void) {
  printf("%lx\n", race(3, work));
  for (int i = 0; i < COUNT(bits); i++) CHECK(bits[i] == 0);
}
