// Gathers read scattered words, in opposite orders, while another thread writes them.
// varies
// needs: avx2
// flags: -mavx2
// also: --order owner | --order access | --order relaxed
#include "case.h"
#include <immintrin.h>

static long long table[4 * 600];

static u64 work(long id) {
  __m256i index = id == 1 ? _mm256_set_epi64x(0, 600, 1200, 1800) : _mm256_set_epi64x(1800, 1200, 600, 0);
  u64 seen = 0;
  for (long i = 0; racing(i, 8000); i++) {
    if (id == 0) WORD(table + i % 4 * 600) = i;
    __m256i lanes = _mm256_i64gather_epi64(table, index, 8);
    seen = mix(seen, lanes[0] + 3 * lanes[1] + 5 * lanes[2] + 7 * lanes[3]);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(3, work)); }
