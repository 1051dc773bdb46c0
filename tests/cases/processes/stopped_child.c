// A child stops and continues, and its parent hears of both.
#include "case.h"

int main(void) {
  int gate[2], status;
  CHECK(pipe(gate) == 0);
  pid_t child = checked_fork();
  if (!child) return raise(SIGSTOP), say("resumed %lx\n", receive_word(gate[0])), 2;
  for (int round = 0; round < 2; round++) {
    CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status) && WSTOPSIG(status) == SIGSTOP);
    CHECK(kill(child, SIGCONT) == 0 && waitpid(child, &status, WCONTINUED) == child && WIFCONTINUED(status));
    if (round == 0) CHECK(kill(child, SIGSTOP) == 0);
  }
  send_word(gate[1], noise());
  CHECK(status_of(child) == 2);
}
