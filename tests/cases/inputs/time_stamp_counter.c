// rdtsc and rdtscp fill the low halves of their registers, and clear the high ones.
// varies
// needs: rdtscp
#include "case.h"

static u64 sample(long) {
  u64 hash = 0;
  for (int i = 0; i < 1000; i++) {
    u64 low = -1, high = -1, processor = -1;
    if (i % 2)
      asm volatile("rdtsc" : "+a"(low), "+d"(high), "+c"(processor));
    else
      asm volatile("rdtscp" : "+a"(low), "+d"(high), "+c"(processor));
    CHECK((low | high) >> 32 == 0 && (i % 2 ? processor == -1ul : processor >> 32 == 0));
    hash = mix(hash, (high << 32 | low) + processor);
  }
  return hash;
}

int main(void) { printf("%lx %lx\n", sample(0), race(2, sample)); }
