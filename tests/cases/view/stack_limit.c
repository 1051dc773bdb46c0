// A stack grows as far as a limit that was raised before the program started, or while it runs, by anyone.
#include "case.h"
#include <sys/resource.h>

__attribute__((noinline)) static u64 descend(long megabytes, u64 value) {
  volatile u64 frame[(1 << 20) / 8];
  for (int i = COUNT(frame) - 1; i > 0; i -= COUNT(frame) / 2) frame[i] = value;
  return megabytes ? mix(descend(megabytes - 1, value + 1), frame[COUNT(frame) - 1]) : 0;
}

static void allow(pid_t process, u64 megabytes) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_STACK, &limit) == 0);
  limit.rlim_cur = megabytes << 20;
  CHECK(prlimit(process, RLIMIT_STACK, &limit, NULL) == 0);
}

int main(int count, char **arguments) {
  if (count == 1) {
    allow(0, 300);
    CHECK(execl("/proc/self/exe", arguments[0], "again", NULL) == 0);
  }
  say("%lx\n", descend(280, noise()));
  // Linux leaves a random gap of up to a terabyte below the room that the limit asked for.
  allow(0, 400);
  say("%lx\n", descend(380, noise()));
  pid_t child = checked_fork();
  if (!child) return allow(getppid(), 500), 0;
  CHECK(status_of(child) == 0);
  say("%lx\n", descend(480, noise()));
}
