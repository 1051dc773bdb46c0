// mincore, mlock and msync report on pages, and fail on holes.
#include "case.h"

int main(void) {
  unsigned char resident[3];
  char *pages = map_pages(3);
  CHECK(mlock(pages, PAGE) == 0 && mincore(pages, 3 * PAGE, resident) == 0 && resident[0] & 1);
  CHECK(munlock(pages, PAGE) == 0 && msync(pages, PAGE, MS_SYNC) == 0 && munmap(pages + PAGE, PAGE) == 0);
  CHECK_FAILS(msync(pages, 3 * PAGE, MS_ASYNC), ENOMEM);
  // mprotect changes the pages before the hole, and only then fails.
  CHECK_FAILS(mprotect(pages, 3 * PAGE, PROT_READ), ENOMEM);
  CHECK_FAILS(getrandom(pages, 1, 0), EFAULT);
  printf("%p %d %d\n", pages, resident[1], resident[2]);
}
