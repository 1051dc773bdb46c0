// SIGKILL ends a child that computes, one that blocks, and one that has hardly begun; what they printed replays.
#include "case.h"

static volatile u64 word;

static u64 count(long) {
  for (;;) word++;
  return 0;
}

int main(void) {
  int ready[2];
  CHECK(pipe(ready) == 0);
  for (int kind = 0; kind < 3; kind++) {
    pid_t child = checked_fork();
    if (!child) {
      if (kind == 0) spawn(count, 0);
      if (kind < 2) say("child %d %lu\n", getpid(), word), send_word(ready[1], 1);
      return kind == 0 ? (int)count(0) : pause();
    }
    if (kind < 2) receive_word(ready[0]);
    CHECK(kill(child, SIGKILL) == 0 && status_of(child) == 128 + SIGKILL);
    say("killed %d\n", child);
  }
}
