// A recorded program cannot be traced a second time.
// only-recorded
// message: ptrace
#include "case.h"
#include <sys/ptrace.h>

int main(void) {
  for (int i = 0; i < 3; i++) CHECK(ptrace(PTRACE_TRACEME, 0, NULL, NULL) == -1 && (errno == ENOSYS || errno == EPERM));
  printf("%lx\n", noise());
}
