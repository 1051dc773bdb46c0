// A private mapping of a file that was opened read-only follows what any process of the program does to that file.
// also: --order relaxed | --chaos
#include "machine.h"

static void save(u64 first, u64 second) {
  int file = open("data", O_WRONLY | O_CREAT | O_TRUNC, 0600);
  send_word(file, first);
  CHECK(pwrite(file, &second, 8, PAGE) == 8 && close(file) == 0);
}

int main(void) {
  u64 value = noise();
  save(value, value);
  char *view = map(3, READ_WRITE, MAP_PRIVATE, open("data", O_RDONLY));
  CHECK(WORD(view) == value);
  save(value + 1, value + 2);
  CHECK(WORD(view) == value + 1 && WORD(view + PAGE) == value + 2);

  // A page that the program has changed follows no more.
  WORD(view + 8) = 1;
  CHECK_FAULTS(WORD(view + 2 * PAGE), SIGBUS, BUS_ADRERR);
  pid_t child = checked_fork();
  if (child == 0) {
    int file = open("data", O_WRONLY);
    for (long page = 0; page < 3; page++) CHECK(pwrite(file, &value, 8, page * PAGE) == 8);
    _exit(WORD(view + PAGE) != value);
  }
  CHECK(status_of(child) == 0);
  CHECK(WORD(view) == value + 1 && WORD(view + PAGE) == value && WORD(view + 2 * PAGE) == value);
  CHECK(madvise(view, PAGE, MADV_DONTNEED) == 0 && WORD(view) == value);

  CHECK(truncate("data", 8) == 0);
  CHECK_FAULTS(WORD(view + PAGE), SIGBUS, BUS_ADRERR);
  printf("%lx\n", WORD(view));
}
