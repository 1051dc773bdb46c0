// xlat and maskmovdqu reach memory through registers that their encoding does not name.
// also: --order relaxed
#include "companion.h"
#include <emmintrin.h>

static unsigned char table[256];

static u64 check(long) {
  fill_with_noise(table, sizeof table);
  for (u64 i = 0; i < 256; i++) {
    u64 value = i | 0xabcd00;
    asm volatile("xlat" : "+a"(value) : "b"(table) : "memory");
    CHECK(value == (table[i] | 0xabcd00ul));
  }
  u64 kept = WORD(table + 3), stored = noise();
  _mm_maskmoveu_si128(_mm_set1_epi64x(stored), _mm_set_epi64x(-1, 0), (char *)table + 3);
  _mm_mfence();
  CHECK(WORD(table + 3) == kept && WORD(table + 11) == stored);
  return hash_bytes(table, sizeof table);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
