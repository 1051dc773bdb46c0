// System calls cannot read shared memory that is inaccessible or past its file's end, nor write what is read-only.
#include "case.h"
#include <sys/uio.h>

int main(void) {
  int channel[2];
  CHECK(pipe(channel) == 0);
  char *shared = map(1, READ_WRITE, MAP_SHARED, -1);
  strcpy(shared, "/");
  CHECK(mprotect(shared, PAGE, PROT_NONE) == 0);
  CHECK_FAILS(write(channel[1], shared, 1), EFAULT);
  CHECK_FAILS(write(STDOUT_FILENO, shared, 1), EFAULT);
  CHECK_FAILS(writev(channel[1], &(struct iovec){shared, 1}, 1), EFAULT);
  CHECK_FAILS(access(shared, F_OK), EFAULT);
  CHECK_FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, shared, NULL, 8), EFAULT);
  CHECK(mprotect(shared, PAGE, PROT_READ) == 0 && access(shared, F_OK) == 0);
  CHECK_FAILS(getrandom(shared, 8, 0), EFAULT);
  CHECK_FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, shared, 8), EFAULT);

  char *past_end = map(2, PROT_READ, MAP_SHARED, file_with("short", "text", 4)) + PAGE;
  CHECK_FAILS(write(channel[1], past_end, 1), EFAULT);
  CHECK_FAILS(write(STDOUT_FILENO, past_end, 1), EFAULT);
  CHECK_FAILS(access(past_end, F_OK), EFAULT);
  CHECK(write(file_with("copy", "", 0), past_end - PAGE, 2 * PAGE) == PAGE);
  say("%s %lx\n", shared, noise());
}
