// A page comes and goes under a thread that uses it.
// varies
// also: --order access | --order relaxed
#include "case.h"
#include <setjmp.h>

static char *page;
static __thread sigjmp_buf escape;

static void skip(int) { siglongjmp(escape, 1); }
static u64 try_increment(void) { return sigsetjmp(escape, 1) ? 0 : ++WORD(page); }

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; id == 0 && racing(i, 200); i++) {
    if (i % 2)
      CHECK(mmap(page, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == page);
    else
      CHECK(munmap(page, PAGE) == 0);
  }
  for (long i = 0; id == 1 && racing(i, 1000); i++) seen = mix(seen, try_increment());
  return seen;
}

int main(void) {
  // Far below where the kernel places mappings, so that nothing else moves into the hole.
  page = mmap((void *)0x20000000, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
  CHECK(page != MAP_FAILED);
  signal(SIGSEGV, skip);
  printf("%lx\n", race(2, work));
}
