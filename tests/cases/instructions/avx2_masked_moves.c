// A masked move may hang over the end of a mapping, as long as the lanes beyond it are off.
// needs: avx2
// flags: -mavx2
// also: --order relaxed
#include "companion.h"
#include <immintrin.h>

static u64 check(long) {
  int *end = (int *)(map_pages(2) + PAGE), value = noise(), loaded[8];
  CHECK(mprotect(end, PAGE, PROT_NONE) == 0);
  __m256i mask = _mm256_set_epi32(0, 0, 0, 0, 0, -1, 0, -1);
  _mm256_maskstore_epi32(end - 3, mask, _mm256_set1_epi32(value));
  CHECK(end[-3] == value && end[-2] == 0 && end[-1] == value);
  _mm256_storeu_si256((void *)loaded, _mm256_maskload_epi32(end - 3, mask));
  CHECK(loaded[0] == value && loaded[2] == value && loaded[3] == 0);
  CHECK_FAULTS(_mm256_maskstore_epi32(end - 2, mask, mask), SIGSEGV, SEGV_ACCERR);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
