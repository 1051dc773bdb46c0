// GCC's nested functions run code that is written on the stack, anew for each call.
// flags: -O1 -Wl,-z,execstack
#include "../instructions/companion.h"

__attribute__((noipa)) static u64 apply(u64 (*function)(u64), u64 value) { return function(value); }

__attribute__((noipa)) static u64 combine(int kind, u64 captured, u64 value) {
  u64 add(u64 other) { return other + captured; }
  u64 subtract(u64 other) { return other - captured; }
  return apply(kind ? subtract : add, value);
}

__attribute__((noipa)) static u64 scale(u64 captured, u64 value) {
  u64 multiply(u64 other) { return other * captured; }
  return apply(multiply, value);
}

static u64 check(long) {
  u64 value = noise();
  for (u64 i = 0; i < 20; i++)
    CHECK(combine(i % 2, i, value) == (i % 2 ? value - i : value + i) && scale(i, value) == value * i);
  return value;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
