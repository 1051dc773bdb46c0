// io_uring is missing as on an older kernel, and ditto says so once however often the program asks.
// only-recorded
// message: io_uring
#include "case.h"

int main(void) {
  char parameters[120] = {0};
  for (int i = 0; i < 3; i++) CHECK_FAILS(syscall(SYS_io_uring_setup, 4, parameters), ENOSYS);
  printf("%lx\n", noise());
}
