// A gather loads a word that another thread keeps changing, and then comes to a file's page that is new to it.
// needs: avx2
// flags: -mavx2
// also: --order access
#include "case.h"
#include <immintrin.h>

static char *pages;
static int file, is_over;

static u64 work(long id) {
  u64 seen = 0;
  while (id && !__atomic_load_n(&is_over, __ATOMIC_RELAXED)) WORD(pages)++, sched_yield();
  for (int round = 0; !id && round < 200; round++) {
    CHECK(mmap(pages + PAGE, PAGE, PROT_READ, MAP_PRIVATE | MAP_FIXED, file, 0) != MAP_FAILED);
    __m256i words = _mm256_i64gather_epi64((long long *)pages, _mm256_set_epi64x(PAGE, PAGE, 0, 0), 1);
    seen = mix(seen, words[0] + words[3]);
  }
  __atomic_store_n(&is_over, 1, __ATOMIC_RELAXED);
  return seen;
}

int main(void) {
  pages = map_pages(2);
  close(file_with("data", "12345678", 8));
  file = open("data", O_RDONLY);
  say("%lx\n", race(2, work));
}
