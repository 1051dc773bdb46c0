// A process tests a flag and then pauses, so a signal between the two is lost.
// kind: signals
// threads: 2
#include "bug.h"

static volatile sig_atomic_t is_done;

static void finish(int number) { is_done = number; }

static int tell_parent(void) {
  work(3000000);
  return kill(getppid(), SIGUSR1);
}

int main(void) {
  signal(SIGUSR1, finish);
  pid_t child = spawn(tell_parent);
  while (!is_done) pause();
  return status_of(child);
}
