// A store follows the loads of every reader, and no reader ever sees time run backwards.
// varies
// also: --order owner | --order access | --cores 8
#include "case.h"

static volatile u64 version, payload;

static u64 work(long id) {
  u64 seen = 0, last = 0;
  for (long i = 0; racing(i, 10000); i++) {
    if (id == 0) {
      payload = i, version = i;
      continue;
    }
    u64 now = version;
    CHECK(now >= last && payload >= now);
    seen = mix(seen, last = now);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(6, work)); }
