// cmpxchg8b and cmpxchg16b tie up rax, rbx, rcx and rdx, and load the old value when they fail.
// needs: cx16
// also: --order relaxed
#include "companion.h"

static _Alignas(16) u64 pair[2];

static u64 check(long) {
  u64 first = pair[0] = noise() | 1, second = pair[1] = noise(), low = 0, high = 0;
  _Bool swapped;
  for (int attempt = 0; attempt < 2; attempt++) {
    asm volatile("lock cmpxchg16b %0" : "+m"(pair), "+a"(low), "+d"(high), "=@ccz"(swapped) : "b"(second), "c"(first));
    CHECK(swapped == attempt && low == first && high == second);
  }
  CHECK(pair[0] == second && pair[1] == first);
  low = high = 0;
  for (int attempt = 0; attempt < 2; attempt++) {
    asm volatile("lock cmpxchg8b %0" : "+m"(pair[1]), "+a"(low), "+d"(high), "=@ccz"(swapped) : "b"(1), "c"(2));
    CHECK(swapped == attempt && (high << 32 | low) == first);
  }
  CHECK(pair[1] == (2ul << 32 | 1));
  return mix(first, second);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
