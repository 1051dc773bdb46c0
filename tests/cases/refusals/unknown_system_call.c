// A system call from the future fails, and ditto names it once.
// message: 1999
#include "case.h"

int main(void) {
  for (int i = 0; i < 3; i++) CHECK_FAILS(syscall(1999), ENOSYS);
  printf("%lx\n", noise());
}
