// One kill reaches every member of a process group.
#include "case.h"

int main(void) {
  pid_t children[3];
  for (int i = 0; i < 3; i++) {
    if (!(children[i] = checked_fork())) return pause();
    CHECK(setpgid(children[i], children[0]) == 0 && getpgid(children[i]) == children[0]);
  }
  CHECK(killpg(children[0], SIGTERM) == 0);
  for (int i = 0; i < 3; i++) CHECK(status_of(children[i]) == 128 + SIGTERM);
  printf("%d\n", children[0]);
}
