// Record locks and flock keep another process out, and name the holder.
#include "case.h"
#include <sys/file.h>

int main(void) {
  int file = file_with("data", "", 0), asked[2];
  struct flock range = {.l_type = F_WRLCK, .l_start = 10, .l_len = 5};
  CHECK(pipe(asked) == 0 && fcntl(file, F_SETLK, &range) == 0 && flock(file, LOCK_EX) == 0);
  pid_t child = checked_fork();
  if (!child) {
    struct flock holder = {.l_type = F_RDLCK};
    CHECK_FAILS(flock(open("data", O_RDONLY), LOCK_SH | LOCK_NB), EWOULDBLOCK);
    CHECK(fcntl(file, F_GETLK, &holder) == 0 && holder.l_pid == getppid() && holder.l_start == 10);
    send_word(asked[1], holder.l_pid);
    return fcntl(file, F_SETLKW, &range);
  }
  printf("%lu\n", receive_word(asked[0]));
  CHECK(close(file) == 0 && status_of(child) == 0);
}
