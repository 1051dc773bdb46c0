// One thread runs the initialiser, and one is singled out at each barrier; which one is a race.
// varies
#include "case.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static u64 initialised, singled_out;

static void initialise(void) { sched_yield(), initialised++; }

static u64 work(long) {
  u64 seen = 0;
  CHECK(pthread_once(&once, initialise) == 0 && initialised == 1);
  for (long i = 0; racing(i, 30); i++)
    if (pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD) singled_out++, seen = mix(seen, i);
  return seen;
}

int main(void) {
  pthread_barrier_init(&barrier, NULL, 4);
  printf("%lx\n", race(4, work));
  CHECK(singled_out == 30);
}
