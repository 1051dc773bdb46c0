// Threads print through stdio and directly, to both streams.
// varies
// expect-stderr: \A(\d \d+\n){150}\z
// also: --cores 1
#include "case.h"

static u64 work(long id) {
  for (long i = 0; racing(i, 50); i++) {
    printf("buffered %ld %ld\n", id, i);
    say("direct %ld %ld\n", id, i);
    fprintf(stderr, "%ld %ld\n", id, i);
  }
  return 0;
}

int main(void) { race(3, work); }
