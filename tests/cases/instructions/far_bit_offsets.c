// With a register offset, bt and its kin reach far outside their operand, in both directions.
// also: --order relaxed
#include "companion.h"

static u64 check(long) {
  char *below = map_pages(3), *operand = below + PAGE + PAGE / 2;
  CHECK(mprotect(below + PAGE, PAGE, PROT_NONE) == 0);
  long bit = (PAGE / 2 + noise() % PAGE) * 8 + 3;
  for (int side = 0; side < 2; side++, bit = -bit - 1) {
    _Bool was_set;
    asm volatile("lock btsq %2, (%1)" : "=@ccc"(was_set) : "r"(operand), "r"(bit) : "memory");
    CHECK(!was_set && (unsigned char)operand[bit >> 3] == 1 << (bit & 7));
    asm volatile("btl %k2, (%1)" : "=@ccc"(was_set) : "r"(operand), "r"((u64)(unsigned)bit) : "memory");
    CHECK(was_set);
    asm volatile("btrq %2, (%1)" : "=@ccc"(was_set) : "r"(operand), "r"(bit) : "memory");
    CHECK(was_set && operand[bit >> 3] == 0);
  }
  _Bool was_set;
  asm volatile("btcw %w2, (%1)" : "=@ccc"(was_set) : "r"(operand), "r"(0x1234a000) : "memory");
  CHECK(!was_set && operand[-0x6000 / 8] == 1);
  return bit;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
