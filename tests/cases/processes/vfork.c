// A vfork child writes its parent's memory, but has descriptors and handlers of its own.
#include "case.h"

static volatile u64 written;

static void handle(int) {}

int main(void) {
  signal(SIGUSR1, handle);
  for (volatile int executes = 0; executes < 2; executes++) {
    pid_t child = vfork();
    if (!child) {
      written = getpid();
      signal(SIGUSR1, SIG_DFL), close(STDOUT_FILENO);
      if (executes) execl("/bin/true", "true", NULL);
      _exit(3);
    }
    CHECK(written == (u64)child && status_of(child) == (executes ? 0 : 3));
    CHECK(raise(SIGUSR1) == 0 && say("%lu\n", written) > 0);
  }
}
