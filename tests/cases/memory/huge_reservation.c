// A terabyte of address space, of which a few pages are used, costs neither time nor trace, also across a fork.
// max-trace-mb: 6
#include "case.h"

static char *space;

static u64 touch(long id) {
  for (u64 i = id; i < 16; i += 2) {
    CHECK(mprotect(space + (i << 36), 16 << 20, READ_WRITE) == 0);
    WORD(space + (i << 36)) = i;
  }
  return 0;
}

int main(void) {
  space = map(1ul << 28, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, -1);
  race(2, touch);
  pid_t child = checked_fork();
  for (u64 i = 0; i < 16; i++) CHECK(WORD(space + (i << 36)) == i);
  CHECK(munmap(space, 1ul << 40) == 0 && (!child || status_of(child) == 0));
  say("%p\n", space);
}
