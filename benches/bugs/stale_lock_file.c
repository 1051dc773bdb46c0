// Two processes look whether a lock file is there, and only then make it.
// kind: processes
// threads: 3
#include "bug.h"

static char name[32];

static int claim(void) {
  if (access(name, F_OK) == 0) return 0;
  close(open(name, O_WRONLY | O_CREAT, 0600));
  return 1;
}

int main(void) {
  snprintf(name, sizeof name, "lock-%d", getpid());
  pid_t first = spawn(claim);
  work(2000000);
  pid_t second = spawn(claim);
  int owners = WEXITSTATUS(status_of(first)) + WEXITSTATUS(status_of(second));
  unlink(name);
  assert(owners == 1);
}
