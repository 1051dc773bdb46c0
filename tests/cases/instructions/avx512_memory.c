// AVX-512 runs although cpuid may hide it: scatter, gather, masks over a page edge, compress, broadcast.
// needs: avx512f avx512bw
// flags: -mavx512f -mavx512bw
// also: --cpu native
#include "companion.h"
#include <immintrin.h>

static int table[1024];

static u64 check(long) {
  int value = noise() >> 40, *end = (int *)(map_pages(2) + PAGE);
  CHECK(mprotect(end, PAGE, PROT_NONE) == 0);
  __m512i lanes = _mm512_set_epi32(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0);
  __m512i values = _mm512_add_epi32(lanes, _mm512_set1_epi32(value)), index = _mm512_slli_epi32(lanes, 6);
  memset(table, 0, sizeof table);
  _mm512_mask_i32scatter_epi32(table, 0xfffd, index, values, 4);
  for (int i = 0; i < 16; i++) CHECK(table[i * 64] == (i == 1 ? 0 : value + i));
  CHECK(_mm512_cmpeq_epi32_mask(_mm512_mask_i32gather_epi32(lanes, 0x7fff, index, table, 4), values) == 0x7ffd);

  _mm512_mask_compressstoreu_epi32(end - 2, 0x0110, values);
  CHECK(end[-2] == value + 4 && end[-1] == value + 8);
  _mm512_mask_storeu_epi8((char *)end - 3, 0x7, _mm512_set1_epi8(1));
  CHECK(end[-1] >> 8 == 0x010101);
  CHECK(_mm512_reduce_add_epi32(_mm512_maskz_loadu_epi32(1, end - 1)) == end[-1]);

  // A one-byte displacement is scaled by the operand's size: 4 for this broadcast.
  asm("vpaddd 124(%1)%{1to16%}, %0, %0" : "+v"(lanes) : "r"(table + 128 - 31) : "memory");
  CHECK(_mm512_reduce_max_epi32(lanes) == value + 2 + 15);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
