// Drops root's privileges, and has a thread from before that and one from after each run a command.
#include "../cases/case.h"
#include <dlfcn.h>

static volatile int has_dropped;

static u64 run_command(long) {
  AWAIT(has_dropped);
  return system("id -u");
}

int main(void) {
  pthread_t early = spawn(run_command, 0);
  CHECK(setgid(65534) == 0 && setuid(65534) == 0 && dlopen("libm.so.6", RTLD_NOW));
  has_dropped = 1;
  CHECK(join(early) == 0 && join(spawn(run_command, 0)) == 0);
}
