// Each of two threads stores to its own flag and loads the other's. Both can miss, but only without the fence.
// record: --order relaxed
#include "case.h"

enum { ROUNDS = 2000 };

static struct {
  _Alignas(64) volatile long value;
} flags[2], arrived[2];
static char missed[2][2 * ROUNDS + 1];

static u64 work(long me) {
  // On a busy machine the two would otherwise seldom run at the same time.
  cpu_set_t allowed, own;
  CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
  CPU_ZERO(&own);
  for (int cpu = 0, skipped = 0; cpu < CPU_SETSIZE && !CPU_COUNT(&own); cpu++)
    if (CPU_ISSET(cpu, &allowed) && skipped++ == me % CPU_COUNT(&allowed)) CPU_SET(cpu, &own);
  CHECK(sched_setaffinity(0, sizeof own, &own) == 0);

  for (long round = 1; round <= 2 * ROUNDS; round++) {
    arrived[me].value = round;
    // A thread that waits in vain goes on alone.
    for (int spins = 0; spins < 50 && arrived[!me].value < round; spins++) continue;
    flags[me].value = round;
    if (round % 2) __builtin_ia32_mfence();
    missed[me][round] = flags[!me].value < round;
  }
  return 0;
}

int main(void) {
  int both[2] = {0};
  race(2, work);
  for (int round = 1; round <= 2 * ROUNDS; round++) both[round % 2] += missed[0][round] && missed[1][round];
  CHECK(both[1] == 0);
  printf("both missed in %d rounds\n", both[0]);
}
