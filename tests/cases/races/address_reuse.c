// Threads map and unmap at once, so one gets the addresses that another has just given up.
// varies
#include "case.h"

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 100); i++) {
    char *pages = map_pages(1 + i % 3);
    CHECK(WORD(pages) == 0);
    WORD(pages) = id + 1;
    seen = mix(seen, (u64)pages);
    CHECK(WORD(pages) == id + 1ul && munmap(pages, (1 + i % 3) * PAGE) == 0);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(4, work)); }
