// A child sees which of two racing stores came last, although no thread of its parent ever loads them.
// record: --order relaxed
#include "case.h"

static volatile u64 words[8];

static u64 work(long id) {
  for (long i = 0; racing(i, 4000); i++) {
    words[i % 8] = id << 32 | i;
    if (id != 0 || i % 1000 != 999) continue;
    pid_t child = checked_fork();
    if (!child) {
      u64 seen = 0;
      for (int word = 0; word < 8; word++) seen = mix(seen, words[word]);
      say("%lx\n", seen), _exit(7);
    }
    CHECK(status_of(child) == 7);
  }
  return 0;
}

int main(void) { race(3, work); }
