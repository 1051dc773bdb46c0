// Words that straddle two locations, cache lines or pages race with bytes that lie in only the second of them.
// varies
// also: --order owner | --order access | --granularity line | --granularity page | --order relaxed
#include "case.h"

static _Alignas(PAGE) char memory[2 * PAGE];

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 15000); i++) {
    char *edge = memory + (long[]){8, 128, PAGE}[i % 3];
    if (id == 0)
      seen = mix(seen, WORD(edge - 3) += 0x0101010101010101);
    else
      seen = mix(seen, ++*(volatile char *)(id == 1 ? edge + 2 : edge - 1));
  }
  return seen;
}

int main(void) { printf("%lx\n", race(3, work)); }
