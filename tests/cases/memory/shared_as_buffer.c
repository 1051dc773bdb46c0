// System calls read from and write to shared memory that another process has filled.
// expect: \A\w{16}\ntyped line\n\z
#include "case.h"

int main(void) {
  char *shared = map(1, READ_WRITE, MAP_SHARED, -1);
  pid_t child = checked_fork();
  if (!child) {
    sprintf(shared, "%016lx\n", noise());
    return read(STDIN_FILENO, shared + 17, 100);
  }
  CHECK(status_of(child) == 11 && write(STDOUT_FILENO, shared, 28) == 28);
}
