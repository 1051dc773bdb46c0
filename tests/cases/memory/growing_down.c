// A mapping made with MAP_GROWSDOWN grows when it is touched from below, until it comes near another.
#include "machine.h"

enum { ROOM = 1024, FIXED = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED };

int main(void) {
  char *bottom = map_pages(ROOM), *top = bottom + (ROOM - 1) * PAGE;
  on_signal(SIGSEGV, note_fault, 0);
  CHECK(munmap(bottom + PAGE, (ROOM - 1) * PAGE) == 0);
  CHECK(mmap(top, PAGE, READ_WRITE, FIXED | MAP_GROWSDOWN, -1, 0) == top);
  WORD(top - 8) = noise();
  memset(top - 40 * PAGE, 1, 20 * PAGE);
  CHECK(WORD(top - 100 * PAGE) == 0 && getrandom(top - 99 * PAGE, 8, 0) == 8);
  CHECK_FAULTS(WORD(bottom + 100 * PAGE) = 1, SIGSEGV, SEGV_MAPERR);
  CHECK(mprotect(top - PAGE, PAGE, PROT_READ | PROT_GROWSDOWN) == 0);
  CHECK_FAULTS(WORD(top - 100 * PAGE) = 1, SIGSEGV, SEGV_ACCERR);
  say("%lx\n", hash_bytes(top - 100 * PAGE, 101 * PAGE));
}
