// Two threads hand a turn back and forth by spinning, so neither may keep a lease or a turn for good.
// also: --order owner
#include "case.h"

enum { ROUNDS = 1500 };

static volatile long turn;
static volatile u64 ball;

static u64 play(long id) {
  u64 spins = 0;
  for (long round = 0; round < ROUNDS; round++) {
    // The yield is for machines on which the other thread has no CPU.
    while (turn != 2 * round + id)
      if (++spins % 4096 == 0) sched_yield();
    ball = mix(ball, spins);
    turn++;
  }
  return spins;
}

int main(void) {
  u64 spins = race(2, play);
  CHECK(turn == 2 * ROUNDS);
  printf("%lx %lx\n", spins, ball);
}
