// RLIMIT_AS and RLIMIT_DATA count what the program uses, in its children and after an exec too.
#include "proc.h"
#include <sys/resource.h>

enum { MEGABYTE = 1 << 20 };

static int fits(long megabytes, int protection, int flags) {
  char *start = mmap(NULL, megabytes * MEGABYTE, protection, flags | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) return CHECK(errno == ENOMEM), 0;
  if (protection & PROT_WRITE) WORD(start) = 1;
  return munmap(start, megabytes * MEGABYTE) == 0;
}

static void check_limits(void) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur == 200 * MEGABYTE && limit.rlim_max == 300 * MEGABYTE);
  CHECK(number_after(text_at("/proc/self/limits"), "Max data size", 10) == 50 * MEGABYTE);
  CHECK(fits(190, PROT_NONE, MAP_PRIVATE) && !fits(200, PROT_NONE, MAP_PRIVATE));
  CHECK(fits(45, READ_WRITE, MAP_PRIVATE) && !fits(50, READ_WRITE, MAP_PRIVATE));
  CHECK(sbrk(60 * MEGABYTE) == (void *)-1);
  int file = open("data", O_RDONLY);
  char *copy = map(140 * MEGABYTE / PAGE, PROT_READ, MAP_PRIVATE, file);
  CHECK(fits(45, READ_WRITE, MAP_PRIVATE) && !fits(60, PROT_NONE, MAP_PRIVATE) && WORD(copy + MEGABYTE) == 0);
  CHECK(munmap(copy, 140 * MEGABYTE) == 0 && close(file) == 0);
  char *shared = map(140 * MEGABYTE / PAGE, READ_WRITE, MAP_SHARED, -1);
  CHECK(fits(45, READ_WRITE, MAP_PRIVATE) && !fits(60, READ_WRITE, MAP_SHARED));
  CHECK(munmap(shared, 140 * MEGABYTE) == 0 && !fits(200, PROT_NONE, MAP_PRIVATE));
}

int main(int count, char **arguments) {
  if (count > 1) return check_limits(), say("%lx\n", noise()), 0;
  CHECK(ftruncate(file_with("data", "", 0), 140 * MEGABYTE) == 0);
  CHECK_FAILS(setrlimit(RLIMIT_AS, &(struct rlimit){2, 1}), EINVAL);
  CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){200 * MEGABYTE, 300 * MEGABYTE}) == 0);
  int go[2];
  CHECK(pipe(go) == 0);
  pid_t child = checked_fork();
  if (!child) return receive_word(go[0]), check_limits(), 0;
  struct rlimit data = {50 * MEGABYTE, 50 * MEGABYTE};
  CHECK(prlimit(child, RLIMIT_DATA, &data, NULL) == 0);
  send_word(go[1], 0);
  CHECK(status_of(child) == 0 && fits(100, READ_WRITE, MAP_PRIVATE) && setrlimit(RLIMIT_DATA, &data) == 0);
  check_limits();

  // A program that does not even fit fails by itself, in one of several ways.
  if (!(child = checked_fork())) {
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){PAGE, PAGE}) == 0);
    _exit(execl("/proc/self/exe", arguments[0], "again", NULL));
  }
  CHECK(status_of(child) != 0);
  CHECK(execl("/proc/self/exe", arguments[0], "again", NULL) == 0);
}
