// The break grows and shrinks, and pages that come back are zero.
#include "case.h"

int main(void) {
  char *start = sbrk(0), *page = (char *)(((u64)start + PAGE) & -PAGE);
  CHECK(sbrk(64 << 20) == start);
  WORD(page) = WORD(start + (63 << 20)) = noise();
  CHECK(brk(start) == 0 && sbrk(3 * PAGE) == start && WORD(page) == 0);
  CHECK_FAILS(sbrk(1l << 47), ENOMEM);
  CHECK(sbrk(0) == start + 3 * PAGE);
  printf("%p\n", start);
}
