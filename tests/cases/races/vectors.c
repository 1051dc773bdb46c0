// Whole and masked vector accesses race with scalar ones to their last lane.
// varies
// needs: avx2
// flags: -mavx2
// also: --order owner | --order access
#include "case.h"
#include <immintrin.h>

static _Alignas(64) long long lanes[10];

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 10000); i++) {
    __m256i *vector = (__m256i *)(lanes + 5), step = _mm256_set1_epi64x(i);
    if (id == 0) _mm256_storeu_si256(vector, _mm256_add_epi64(_mm256_loadu_si256(vector), step));
    if (id == 1) _mm256_maskstore_epi64(lanes + 5, _mm256_set_epi64x(-1, 0, 0, 0), step);
    if (id == 2) seen = mix(seen, WORD(lanes + 8)++);
    asm volatile("" ::: "memory");
  }
  return seen;
}

int main(void) { printf("%lx\n", race(3, work)); }
