// Locked instructions stay atomic, whatever the order in which they are recorded.
// varies
// needs: cx16
// flags: -mcx16
// also: --order owner | --order access | --order relaxed
#include "case.h"

enum { THREADS = 3, STEPS = 5000 };
static u64 tickets, swapped;
static unsigned char small;
static volatile unsigned __int128 pair;

static u64 work(long) {
  u64 seen = 0;
  for (long i = 0; racing(i, STEPS); i++) {
    seen = mix(seen, __sync_fetch_and_add(&tickets, 1) + __sync_fetch_and_add(&small, 1));
    for (u64 old = 0; !__atomic_compare_exchange_n(&swapped, &old, old + 1, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);)
      seen++;
    __sync_fetch_and_add(&pair, (unsigned __int128)1 << 64 | 1);
  }
  return seen;
}

int main(void) {
  printf("%lx\n", race(THREADS, work));
  CHECK(tickets == THREADS * STEPS && swapped == tickets && small == tickets % 256);
  CHECK((u64)pair == tickets && pair >> 64 == tickets);
}
