// A thread made without libc: its id is stored before it runs, and cleared with a wake-up when it ends.
#include "../futexes/futex.h"

static volatile int id;
static volatile u64 word;

static int run(void *) {
  CHECK(id == syscall(SYS_gettid));
  for (int i = 0; i < 10000; i++) word = mix(word, 1);
  return 0;
}

int main(void) {
  int flags =
      CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID;
  int thread = clone(run, map_pages(16) + 16 * PAGE, flags, NULL, &id, NULL, &id);
  CHECK(thread > 0);
  for (int i = 0; i < 10000; i++) word = mix(word, 2);
  while (id) futex(&id, FUTEX_WAIT, thread, 0, NULL, 0);
  printf("%d %lx\n", thread, word);
}
