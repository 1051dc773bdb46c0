// After an exec that fails, the process and its other threads carry on.
#include "case.h"

static volatile u64 word, done;

static u64 count(long) {
  while (!done) word++;
  return word;
}

int main(void) {
  static char too_long[1 << 18];
  pthread_t counter = spawn(count, 0);
  close(file_with("junk", "junk", 4));
  CHECK_FAILS(execl("./missing", "missing", NULL), ENOENT);
  CHECK_FAILS(execl("./junk", "junk", NULL), EACCES);
  CHECK(chmod("junk", 0700) == 0);
  CHECK_FAILS(execl("./junk", "junk", NULL), ENOEXEC);
  CHECK_FAILS(execl("/bin/true", memset(too_long, 'x', sizeof too_long - 1), NULL), E2BIG);
  CHECK_FAILS(syscall(SYS_execve, "/bin/true", 8, NULL), EFAULT);
  u64 before = word;
  AWAIT(word != before);
  done = 1;
  printf("%lu\n", join(counter));
}
