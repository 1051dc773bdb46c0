// A daemon-like grandchild outlives the first process, whose status is the run's.
// exit: 4
// expect: ^orphan \d+$
#include "case.h"

int main(void) {
  int lifeline[2];
  CHECK(pipe(lifeline) == 0);
  if (checked_fork()) return say("first %d\n", getpid()), 4;
  CHECK(setsid() == getpid());
  if (checked_fork()) return 5;
  close(lifeline[1]);
  CHECK(read(lifeline[0], &(char){0}, 1) == 0);
  say("orphan %d\n", getpid());
  return 6;
}
