// Contents follow a mapping that grows, moves to a chosen place and shrinks.
#include "machine.h"

int main(void) {
  char *pages = map_pages(3), *place = map_pages(8);
  u64 value = WORD(pages + PAGE) = noise();
  CHECK_FAILS(mremap(pages, 2 * PAGE, 4 * PAGE, 0), ENOMEM);
  char *grown = mremap(pages, 2 * PAGE, 600 * PAGE, MREMAP_MAYMOVE);
  CHECK(grown != pages && WORD(grown + PAGE) == value && WORD(grown + 599 * PAGE) == 0);
  CHECK(mremap(grown, 600 * PAGE, 8 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, place) == place);
  CHECK(mremap(place, 8 * PAGE, 2 * PAGE, 0) == place && WORD(place + PAGE) == value);
  CHECK_FAULTS(WORD(place + 2 * PAGE) = 1, SIGSEGV, SEGV_MAPERR);
  CHECK(mremap(place, 2 * PAGE, 3 * PAGE, 0) == place && WORD(place + 2 * PAGE) == 0);
  printf("%p %lx\n", grown, WORD(place + PAGE));
}
