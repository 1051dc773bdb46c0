// Fixed mappings replace parts of others, and go wherever the address space of a plain process is free.
#include "machine.h"

static char *map_at(u64 address, int flags) {
  return mmap((void *)address, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
}

int main(void) {
  char *pages = map_pages(3);
  u64 value = WORD(pages) = WORD(pages + PAGE) = WORD(pages + 2 * PAGE) = noise();
  CHECK_FAILS(map_at((u64)pages + PAGE, MAP_FIXED_NOREPLACE), EEXIST);
  CHECK(map_at((u64)pages + PAGE, MAP_FIXED) == pages + PAGE);
  CHECK(WORD(pages) == value && WORD(pages + PAGE) == 0 && WORD(pages + 2 * PAGE) == value);
  u64 favourites[] = {0x100000, 0x10000000, 0x7fff8000, 0x100000000, 0xc000000000, 0x100000000000};
  for (int i = 0; i < COUNT(favourites); i++) {
    CHECK(map_at(favourites[i], MAP_FIXED_NOREPLACE) == (char *)favourites[i]);
    printf("%lx\n", WORD(favourites[i]) += value);
  }
}
