// Every descriptor is the program's: it may close them all, take any number, and use them up.
#include "case.h"
#include <sys/resource.h>

static u64 draw(long) { return noise(); }

int main(void) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
  closefrom(3);
  for (int number = 3; number < 1000; number++) CHECK(dup(STDIN_FILENO) == number);
  closefrom(3);
  limit.rlim_cur = 8;
  CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
  for (int number = 3; number < 8; number++) CHECK(open("/proc/self/exe", O_RDONLY) == number);
  CHECK_FAILS(dup(STDIN_FILENO), EMFILE);
  printf("%lx %lx\n", join(spawn(draw, 0)), WORD(map(1, PROT_READ, MAP_PRIVATE, 7)));
}
