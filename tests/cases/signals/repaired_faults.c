// As in a garbage collector's write barrier, a handler unprotects a page and the store happens exactly once.
// also: --order access
#include "case.h"

static char *pages;
static __thread volatile int repairs;

static void repair(int, siginfo_t *info, void *) {
  CHECK(mprotect((void *)((u64)info->si_addr & -PAGE), PAGE, READ_WRITE) == 0);
  repairs++;
}

static u64 work(long id) {
  char *own = pages + id * 2 * PAGE, *straddling = own + PAGE - 4;
  u64 start = WORD(straddling) = noise();
  for (long i = 0; racing(i, 50); i++) {
    CHECK(mprotect(own, 2 * PAGE, i % 2 ? PROT_READ : PROT_NONE) == 0);
    asm volatile("incq (%0)" : : "r"(straddling) : "memory");
  }
  CHECK(WORD(straddling) == start + 50 && repairs == 100);
  return start;
}

int main(void) {
  pages = map_pages(4);
  on_signal(SIGSEGV, repair, 0);
  printf("%lx\n", race(2, work));
}
