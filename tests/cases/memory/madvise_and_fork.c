// A child gets zeroes for a wipe-on-fork page, and nothing for a don't-fork page.
#include "machine.h"

int main(void) {
  char *wiped = map_pages(2), *withheld = wiped + PAGE;
  u64 value = WORD(wiped) = WORD(withheld) = noise() | 1;
  CHECK(madvise(wiped, PAGE, MADV_WIPEONFORK) == 0 && madvise(withheld, PAGE, MADV_DONTFORK) == 0);
  pid_t child = checked_fork();
  if (!child) CHECK_FAULTS(WORD(withheld) = 1, SIGSEGV, SEGV_MAPERR);
  CHECK(WORD(wiped) == (child ? value : 0));
  say("%lx\n", WORD(wiped));
  CHECK(!child || status_of(child) == 0);
}
