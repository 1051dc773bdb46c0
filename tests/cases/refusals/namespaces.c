// A process cannot move itself or its children into another pid, ipc or user namespace.
// only-recorded
// message: unshare fails with EPERM
// message: setns fails with EPERM
#include "case.h"

int main(void) {
  CHECK_FAILS(unshare(CLONE_NEWUSER), EPERM);
  CHECK_FAILS(unshare(CLONE_NEWPID | CLONE_FILES), EPERM);
  CHECK_FAILS(unshare(CLONE_NEWIPC), EPERM);
  // Without a kind, the descriptor says which namespace is meant.
  int own = open("/proc/self/ns/ipc", O_RDONLY);
  CHECK(own >= 0);
  CHECK_FAILS(setns(own, 0), EPERM);
  printf("%lx\n", noise());
}
