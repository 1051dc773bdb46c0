// fxsave faults on the second page of an area that another thread keeps storing to.
// also: --order access
#include "case.h"

static char *pages;

static void mend(int, siginfo_t *, void *) { CHECK(mprotect(pages + PAGE, PAGE, READ_WRITE) == 0); }

static u64 work(long id) {
  u64 seen = 0;
  for (long step = 0; racing(step, 200); step++) {
    if (id == 0) {
      CHECK(mprotect(pages + PAGE, PAGE, PROT_READ) == 0);
      asm volatile("fxsave (%0)" ::"r"(pages + PAGE - 64) : "memory");
    }
    seen = mix(seen, WORD(pages + PAGE - 64)++);
  }
  return seen;
}

int main(void) {
  pages = map_pages(2);
  on_signal(SIGSEGV, mend, 0);
  say("%lx\n", race(2, work));
}
