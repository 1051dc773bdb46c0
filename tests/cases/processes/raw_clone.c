// clone starts a child on a new stack, with shared descriptors, its id stored on both sides, and no exit signal.
#include "case.h"

static pid_t in_parent, in_child;

static int run(void *) {
  CHECK(in_child == getpid() && dup2(STDOUT_FILENO, 30) == 30);
  say("child %d\n", in_child);
  return 9;
}

int main(void) {
  int flags = CLONE_FILES | CLONE_PARENT_SETTID | CLONE_CHILD_SETTID;
  pid_t child = clone(run, map_pages(16) + 16 * PAGE, flags, NULL, &in_parent, NULL, &in_child);
  CHECK(child > 0 && child == in_parent && in_child == 0 && status_of(child) == 9);
  CHECK(dprintf(30, "parent %d\n", getpid()) > 0);

  if (!(child = syscall(SYS_fork))) _exit(8);
  CHECK(status_of(child) == 8);
}
