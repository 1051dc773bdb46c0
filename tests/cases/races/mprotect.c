// Accesses race with changes of protection, so which of them fault depends on the schedule.
// varies
// also: --order owner | --order access
#include "case.h"
#include <setjmp.h>

static char *page;
static __thread sigjmp_buf escape;

static void skip(int, siginfo_t *info, void *) {
  CHECK(info->si_addr == page && info->si_code == SEGV_ACCERR);
  siglongjmp(escape, 1);
}

static int try_increment(void) { return sigsetjmp(escape, 0) ? 0 : (WORD(page)++, 1); }

static u64 work(long id) {
  u64 seen = 0, increments = 0;
  for (long i = 0; id == 0 && racing(i, 200); i++) CHECK(mprotect(page, PAGE, i % 2 ? READ_WRITE : PROT_READ) == 0);
  for (long i = 0; id == 1 && racing(i, 2000); i++) seen = mix(seen, increments += try_increment());
  CHECK(id == 0 || WORD(page) == increments);
  return seen;
}

int main(void) {
  page = map_pages(1);
  on_signal(SIGSEGV, skip, SA_NODEFER);
  printf("%lx\n", race(2, work));
}
