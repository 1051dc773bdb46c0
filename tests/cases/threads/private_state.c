// Each thread keeps its rounding mode, x87 stack, upper vector halves and thread pointer, whichever kernel thread runs it.
// needs: avx2
// flags: -mavx2
// varies
#include "case.h"
#include <immintrin.h>

static volatile u64 shared;
static __thread volatile long own;

static u64 work(long id) {
  unsigned mode = (_mm_getcsr() & ~_MM_ROUND_MASK) | id % 4 << 13;
  _mm_setcsr(mode);
  own = id;
  for (long i = 0; racing(i, 200); i++) {
    __m256i vector = _mm256_set1_epi64x(id + i);
    long double number = id + i;
    for (int step = 0; step < 200; step++) {
      shared = mix(shared, id);
      __asm__ volatile("" : "+x"(vector), "+t"(number));
    }
    CHECK(_mm256_extract_epi64(vector, 3) == id + i && number == id + i);
    CHECK((_mm_getcsr() & _MM_ROUND_MASK) == (mode & _MM_ROUND_MASK) && own == id);
  }
  return shared;
}

int main(void) { printf("%lx\n", race(6, work)); }
