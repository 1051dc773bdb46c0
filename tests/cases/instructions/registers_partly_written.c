// A register that is written only in part, or only sometimes, is still live at the access before.
#include "companion.h"

#define GIVES(wanted, instruction)                                                           \
  do {                                                                                       \
    u64 value = old;                                                                         \
    asm volatile("cmpq $0, (%1); " instruction : "+a"(value) : "D"(&zero) : "memory", "cc"); \
    CHECK(value == (wanted));                                                                \
  } while (0)

static u64 zero;

static u64 check(long) {
  u64 old = noise();
  GIVES(old & ~0xfful, "movb (%1), %%al");
  GIVES(old & ~0xff00ul, "movb (%1), %%ah");
  GIVES(old & ~0xfffful, "movw (%1), %%ax");
  GIVES(old & ~0xfffful, "movzbw (%1), %%ax");
  GIVES(old & ~0xfffful, "xor %%ax, %%ax");
  GIVES(old & ~0xfful, "setne %%al");
  GIVES(old, "cmovne (%1), %0");
  GIVES(old & 0xffffffff, "cmovne (%1), %%eax");
  // Documented as undefined for a zero source, yet every processor keeps the destination and Linux relies on it.
  GIVES(old, "bsf (%1), %0");
  GIVES(old, "bsr (%1), %0");
  GIVES(old, "je 1f; xor %%eax, %%eax; 1:");
  return old;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
