// cpuid and xgetbv agree with each other about AVX and AVX-512.
// needs: avx
// also: --cpu native
#include "case.h"
#include <cpuid.h>

int main(void) {
  unsigned a, b, c, d, enabled, high;
  asm volatile("xgetbv" : "=a"(enabled), "=d"(high) : "c"(0));
  __cpuid(1, a, b, c, d);
  CHECK(c & bit_AVX && c & bit_OSXSAVE && (enabled & 7) == 7);
  __cpuid_count(7, 0, a, b, c, d);
  CHECK(!(b & bit_AVX512F) == !(enabled & 0xe0));
  __cpuid_count(0xd, 0, a, b, c, d);
  CHECK((enabled & ~a) == 0 && b >= 832 && c >= b);
  for (unsigned leaf = 0; leaf < 0x40; leaf++) {
    __cpuid_count(leaf % 0x20 | (leaf / 0x20) << 31, 0, a, b, c, d);
    printf("%x %x %x %x\n", a, b, c, d);
  }
}
