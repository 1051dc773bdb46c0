// Starts silent, busy children one after another, with each way in which a parent can learn of their ends.
#include "case.h"
#include <spawn.h>

static void work(void) {
  for (volatile long step = 0; step < 30000000; step++) {}
  _exit(0);
}

int main(int count, char **words) {
  if (count > 1) work();
  for (int round = 0; round < 2; round++) {
    pid_t child = checked_fork();
    if (child == 0) work();
    CHECK(status_of(child) == 0);

    siginfo_t ending;
    CHECK(posix_spawn(&child, words[0], NULL, NULL, (char *[]){words[0], "work", NULL}, environ) == 0);
    CHECK(waitid(P_PID, child, &ending, WEXITED) == 0);
  }
  signal(SIGCHLD, SIG_IGN);
  for (int round = 0; round < 6; round++) {
    if (checked_fork() == 0) work();
    CHECK_FAILS(wait(NULL), ECHILD);
  }
}
