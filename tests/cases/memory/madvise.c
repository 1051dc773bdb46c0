// Discarded pages go back to zero or to their file; hints change nothing.
#include "case.h"

int main(void) {
  u64 value = noise();
  char *anonymous = map_pages(2), *private = map(1, READ_WRITE, MAP_PRIVATE, file_with("data", &value, 8));
  char *shared = map(1, READ_WRITE, MAP_SHARED, -1);
  WORD(anonymous) = WORD(anonymous + PAGE) = WORD(private) = WORD(shared) = 1;
  int hints[] = {MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_DONTDUMP, MADV_DODUMP};
  for (int i = 0; i < COUNT(hints); i++) CHECK(madvise(anonymous, PAGE, hints[i]) == 0 && WORD(anonymous) == 1);
  CHECK(madvise(anonymous, PAGE, MADV_DONTNEED) == 0 && WORD(anonymous) == 0 && WORD(anonymous + PAGE) == 1);
  CHECK(madvise(private, PAGE, MADV_DONTNEED) == 0 && WORD(private) == value);
  CHECK(madvise(shared, PAGE, MADV_DONTNEED) == 0 && WORD(shared) == 1);
  CHECK(madvise(shared, PAGE, MADV_REMOVE) == 0 && WORD(shared) == 0);
  // The kernel may drop a freed page whenever it likes, so either value may appear.
  CHECK(madvise(anonymous + PAGE, PAGE, MADV_FREE) == 0 && WORD(anonymous + PAGE) <= 1);
  CHECK_FAILS(madvise(anonymous + 1, PAGE, MADV_DONTNEED), EINVAL);
  printf("%lx %lu\n", WORD(private), WORD(anonymous + PAGE));
}
