// Instructions that seem to overwrite the flags but keep some: inc, rotates, and shifts or compares by a count of 0.
// flags: -mno-red-zone
#include "companion.h"

#define KEEPS(kept, instruction)                                                    \
  do {                                                                              \
    u64 before = (random = mix(random, 1)) & ARITHMETIC_FLAGS, after, zero = 0;     \
    u64 *from = &cell, *to = &cell;                                                 \
    asm volatile("push %4; popfq; mov (%%rsi), %0; " instruction "; pushfq; pop %0" \
                 : "=&a"(after), "+c"(zero), "+S"(from), "+D"(to)                   \
                 : "r"(before)                                                      \
                 : "memory", "cc");                                                 \
    CHECK((after & (kept)) == (before & (kept)));                                   \
  } while (0)

static u64 cell;

static u64 check(long) {
  u64 random = noise();
  for (int i = 0; i < 300; i++) {
    KEEPS(CARRY, "incq (%%rsi)");
    KEEPS(CARRY, "dec %0");
    KEEPS(ZERO, "rolq $3, (%%rsi)");
    KEEPS(ZERO, "btq $3, (%%rsi)");
    KEEPS(ARITHMETIC_FLAGS, "shlq %%cl, (%%rsi)");
    KEEPS(ARITHMETIC_FLAGS, "sar %%cl, %0");
    KEEPS(ARITHMETIC_FLAGS, "shld %%cl, %0, (%%rsi)");
    KEEPS(ARITHMETIC_FLAGS, "shl $64, %0");
    KEEPS(ARITHMETIC_FLAGS, "repe cmpsb");
    KEEPS(ARITHMETIC_FLAGS, "repne scasq");
    KEEPS(ARITHMETIC_FLAGS & ~CARRY, "cmc");
    KEEPS(0x800, "sahf");
  }
  return random;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
