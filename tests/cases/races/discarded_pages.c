// madvise and a fixed mapping zero a page while other threads count in it.
// varies
// also: --order owner | --order access
#include "case.h"

static char *page;

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; id == 0 && racing(i, 100); i++) {
    if (i % 2)
      CHECK(madvise(page, PAGE, MADV_DONTNEED) == 0);
    else
      CHECK(mmap(page, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == page);
  }
  for (long i = 0; id != 0 && racing(i, 50000); i++) seen = mix(seen, ++WORD(page + id * 1024));
  return seen;
}

int main(void) {
  page = map_pages(1);
  printf("%lx\n", race(3, work));
}
