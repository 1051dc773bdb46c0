// Gathers take signed indices, and ignore the wild addresses of masked-off lanes.
// needs: avx2
// flags: -mavx2
// also: --order relaxed
#include "companion.h"
#include <immintrin.h>

static int table[4096];

static u64 check(long) {
  int indices[8], gathered[8];
  long long wide[4];
  fill_with_noise(table, sizeof table);
  for (int i = 0; i < 8; i++) indices[i] = i % 3 ? (int)(noise() % 4000) - 2048 : 0x7fffffff;
  __m256i index = _mm256_loadu_si256((void *)indices), mask = _mm256_set_epi32(-1, 0, -1, -1, 0, -1, -1, 0);
  _mm256_storeu_si256((void *)gathered, _mm256_mask_i32gather_epi32(index, table + 2048, index, mask, 4));
  for (int i = 0; i < 8; i++) CHECK(gathered[i] == (i % 3 ? table[2048 + indices[i]] : indices[i]));

  __m256i addresses = _mm256_set_epi64x((long)indices, (long)(table + 7), (long)gathered, (long)table + 1);
  _mm256_storeu_si256((void *)wide, _mm256_i64gather_epi64(NULL, addresses, 1));
  CHECK(WORD(wide) == WORD((char *)table + 1) && WORD(wide + 3) == WORD(indices));
  return hash_bytes(wide, sizeof wide);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
