// The kernel fills a buffer that another thread keeps reading and writing.
// varies
// also: --order owner | --order access | --order relaxed
#include "case.h"

static char buffer[600];
static int device;

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, id ? 20000 : 300); i++) {
    if (id)
      seen = mix(seen, WORD(buffer) + WORD(buffer + 590)++);
    else if (i % 3 == 0)
      CHECK(read(device, buffer, sizeof buffer) == sizeof buffer);
    else if (i % 3 == 1)
      CHECK(getrandom(buffer + 3, 8, 0) == 8);
    else
      CHECK(clock_gettime(CLOCK_MONOTONIC, (struct timespec *)buffer) == 0);
  }
  return seen;
}

int main(void) {
  device = open("/dev/urandom", O_RDONLY);
  printf("%lx\n", race(2, work));
}
