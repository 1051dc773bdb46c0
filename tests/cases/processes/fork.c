// Parent and child go their own ways from the same memory, and their output replays in its recorded order.
// varies
#include "case.h"

static volatile u64 word;

int main(void) {
  u64 before = word = noise();
  pid_t parent = getpid(), child = checked_fork();
  for (long i = 0; racing(i, 40); i++) say("%d %lx\n", getpid(), word += child ? 1 : 2);
  CHECK(word == before + (child ? 40 : 80));
  if (!child) return getppid() == parent && gettid() == getpid() ? 5 : 1;
  CHECK(status_of(child) == 5);
}
