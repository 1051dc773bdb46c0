// A process that is stopped or killed while it prints holds up nobody's output, and the replay has all that it wrote.
// expect: done
#include "case.h"

static u64 print(long) {
  for (;;) CHECK(write(STDOUT_FILENO, ".", 1) == 1);
  return 0;
}

int main(void) {
  for (int round = 0; round < 6; round++) {
    pid_t child = checked_fork();
    if (!child) round % 2 ? join(spawn(print, 0)) : print(0);
    for (int i = 0, status; i < 6; i++) {
      if (i) kill(child, SIGCONT);
      usleep(1000);
      kill(child, SIGSTOP);
      CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
      say("stopped\n");
    }
    if (round >= 2) kill(child, SIGCONT), usleep(1000);
    kill(child, SIGKILL);
    CHECK(status_of(child) == 128 + SIGKILL);
  }
  say("done\n");
}
