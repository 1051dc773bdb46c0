// Output is what reaches the original streams, whichever descriptor number leads there.
// expect: \Acopy \w+\nswapped\nrestored\n\z
// expect-stderr: \Acrossed\n\z
#include "case.h"

int main(void) {
  int output = fcntl(STDOUT_FILENO, F_DUPFD, 10);
  CHECK(close(STDOUT_FILENO) == 0);
  CHECK_FAILS(write(STDOUT_FILENO, "lost\n", 5), EBADF);
  CHECK(file_with("log", "", 0) == STDOUT_FILENO && say("in the file\n") > 0);
  dprintf(output, "copy %lx\n", noise());
  dup2(STDERR_FILENO, STDOUT_FILENO), dup2(output, STDERR_FILENO);
  say("crossed\n"), dprintf(STDERR_FILENO, "swapped\n");
  dup2(output, STDOUT_FILENO);
  say("restored\n");
}
