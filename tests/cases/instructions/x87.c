// The x87 stack keeps 80-bit values across accesses, system calls and threads taking turns.
// same-as-native
// flags: -lm
#include "companion.h"
#include <math.h>

static volatile long double shared = 1;

static u64 check(long) {
  long double in = noise() | 1ul << 63 | 1, out;
  long call = SYS_sched_yield;
  unsigned char saved[108];
  asm volatile("fldt %3; fld1; syscall; fnsave %2; frstor %2; fmulp; fstpt %0"
               : "=m"(out), "+a"(call), "=m"(saved)
               : "m"(in)
               : "rcx", "r11", "st", "st(1)");
  CHECK(in == out);
  for (int i = 1; i < 200; i++) shared = sinl(shared) + logl(i) / 3;
  return (u64)(shared * 0x1p60L);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
