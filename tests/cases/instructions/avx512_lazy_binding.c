// A zmm argument passes through the dynamic loader's resolver, whose save area is sized by cpuid.
// needs: avx512f
// library
// flags: -L. -lcase -Wl,-rpath,$ORIGIN,-z,lazy
// also: --cpu native
#include "case.h"
#pragma GCC target("avx512f")
#include <immintrin.h>

long sum_of_lanes(__m512i first, __m512i second);

#ifdef LIBRARY
long sum_of_lanes(__m512i first, __m512i second) { return _mm512_reduce_add_epi64(_mm512_add_epi64(first, second)); }
#else
int main(void) {
  long value = noise() >> 8, sum = sum_of_lanes(_mm512_set1_epi64(value), _mm512_set_epi64(1, 2, 3, 4, 5, 6, 7, 8));
  CHECK(sum == 8 * value + 36);
  printf("%lx\n", sum);
}
#endif
