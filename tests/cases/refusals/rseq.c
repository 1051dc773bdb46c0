// Restartable sequences are missing, because the kernel would write to them at any time.
// only-recorded
#include "case.h"

int main(void) {
  static _Alignas(32) char area[32];
  CHECK_FAILS(syscall(SYS_rseq, area, sizeof area, 0, 0x53053053), ENOSYS);
  printf("%d\n", sched_getcpu());
}
