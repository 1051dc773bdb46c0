// Two threads scatter to the same sixteen words, in opposite orders.
// varies
// needs: avx512f
// flags: -mavx512f
// also: --order owner | --order access | --order relaxed
#include "case.h"
#include <immintrin.h>

static int table[16 * 64];

static u64 work(long id) {
  __m512i index = _mm512_slli_epi32(_mm512_set_epi32(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0), 6);
  if (id) index = _mm512_sub_epi32(_mm512_set1_epi32(15 * 64), index);
  u64 seen = 0;
  for (long i = 0; racing(i, 3000); i++) {
    seen = mix(seen, WORD(table + i % 16 * 64));
    _mm512_i32scatter_epi32(table, index, _mm512_set1_epi32(2 * i + id), 4);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(2, work)); }
