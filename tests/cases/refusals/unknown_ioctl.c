// An ioctl whose effect on memory is unknown fails, and ditto names it once.
// message: ioctl
#include "case.h"
#include <sys/ioctl.h>

int main(void) {
  u64 untouched = 7;
  for (int i = 0; i < 3; i++) CHECK_FAILS(ioctl(STDIN_FILENO, 0x7e7e, &untouched), ENOTTY);
  CHECK(untouched == 7);
  printf("%lx\n", noise());
}
