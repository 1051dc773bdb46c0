// Threads race with non-temporal stores, which the processor may hold back past later ordinary ones.
// needs: avx2
// flags: -mavx2
// varies
// also: --order owner | --order access
#include "case.h"
#include <immintrin.h>

static _Alignas(64) u64 cells[8][8];

static u64 run(long id) {
  u64 hash = id;
  for (long step = 0; racing(step, 40000); step++) {
    u64 *cell = cells[step % 8];
    hash = mix(hash, WORD(cell) + WORD(cell + 1));
    __m128i pair = _mm_set1_epi64x(hash);
    switch (step / 8 % 6) {
    case 0: _mm_stream_si64((long long *)cell, hash); break;
    case 1: _mm_stream_si32((int *)cell, hash); break;
    case 2: _mm_stream_si128((__m128i *)cell, pair); break;
    case 3: _mm_stream_ps((float *)cell, (__m128)pair); break;
    case 4: _mm256_stream_si256((__m256i *)cell, _mm256_set1_epi64x(hash)); break;
    case 5: _mm_maskmoveu_si128(pair, _mm_set_epi64x(0, -1), (char *)cell + 3); break;
    }
  }
  return hash;
}

int main(void) { say("%lx\n", race(2, run)); }
