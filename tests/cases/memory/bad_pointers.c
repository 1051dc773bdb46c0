// A system call with a bad pointer fails with EFAULT, or stops short at the bad page; it never raises a signal.
#include "case.h"
#include <sys/uio.h>

int main(void) {
  static char bytes[2 * PAGE];
  char *good = map_pages(2), *bad = good + PAGE;
  int channel[2];
  fill_with_noise(bytes, sizeof bytes);
  int file = file_with("data", bytes, sizeof bytes);
  CHECK(mprotect(bad, PAGE, PROT_NONE) == 0 && pipe(channel) == 0);
  CHECK_FAILS(read(file, bad, 1), EFAULT);
  CHECK_FAILS(write(STDOUT_FILENO, bad, 1), EFAULT);
  CHECK_FAILS(open(bad, O_RDONLY), EFAULT);
  CHECK_FAILS(readv(file, (struct iovec *)bad, 1), EFAULT);
  CHECK_FAILS(syscall(SYS_fstat, file, bad), EFAULT);
  CHECK_FAILS(syscall(SYS_rt_sigaction, SIGUSR1, bad, NULL, 8), EFAULT);
  CHECK_FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, bad, 8), EFAULT);
  CHECK(read(file, good, 2 * PAGE) == PAGE && memcmp(good, bytes, PAGE) == 0 && lseek(file, 0, SEEK_CUR) == PAGE);
  // A buffer may claim more room than it has, as long as the data fits.
  send_word(channel[1], WORD(bytes));
  CHECK(read(channel[0], bad - 8, PAGE) == 8 && WORD(bad - 8) == WORD(bytes));
  CHECK(access(strcpy(bad - 5, "data"), R_OK) == 0);
  printf("%lx\n", hash_bytes(good, PAGE));
}
