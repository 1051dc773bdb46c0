// By default cpuid shows nothing beyond x86-64-v3, so that the trace replays on a laptop.
// only-recorded
#include "case.h"
#include <cpuid.h>

int main(void) {
  unsigned a, b, c, d;
  __cpuid_count(7, 0, a, b, c, d);
  CHECK(!(b & (bit_AVX512F | bit_AVX512BW | bit_AVX512VL | bit_RTM | bit_SHA)) && !(c & (bit_GFNI | bit_VAES)));
  printf("%x %x %x\n", b, c, d);
}
