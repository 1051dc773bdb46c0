// The address-size prefix cuts addresses and counts to 32 bits; a moffs operand is a whole 64-bit address.
// also: --order relaxed
#include "companion.h"

static u64 check(long) {
  char *low = map(1, READ_WRITE, MAP_PRIVATE | MAP_32BIT, -1);
  u64 value = noise(), junk = 0xdead00000000, loaded;
  asm volatile("mov %0, 8(%k1)" : : "r"(value), "r"((u64)low | junk) : "memory");
  CHECK(WORD(low + 8) == value);
  asm volatile("mov 16(%k1,%k2,8), %0" : "=r"(loaded) : "r"(low), "r"(0x1ffffffful) : "memory");
  CHECK(loaded == value);

  u64 to = (u64)(low + 64) | junk, from = (u64)low | junk, count = junk | 2;
  asm volatile("addr32 rep movsq" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
  CHECK(WORD(low + 72) == value && (unsigned)to == (u64)low + 80 && (unsigned)count == 0);

  char *code = map_pages(1);
  memcpy(code, "\x48\xa1", 2), WORD(code + 2) = (u64)&value, code[10] = '\xc3';  // movabs rax, [&value]; ret
  CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
  CHECK(call_code(code) == value);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
