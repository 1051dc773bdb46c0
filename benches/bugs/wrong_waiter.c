// Two kinds of waiter share a condition variable, and a signal is assumed to wake the earlier.
// kind: lost wake-up
// threads: 3
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int turn = -1;
static atomic_int waiting;

static void *await_turn(void *index) {
  LOCKED(&mutex, waiting++; while (turn != (long)index) pthread_cond_wait(&changed, &mutex));
  return NULL;
}

int main(void) {
  pthread_t first = start(await_turn, 0);
  for (int tries = 0; !waiting && tries < 2000; tries++) sched_yield();
  pthread_t second = start(await_turn, 1);
  LOCKED(&mutex, turn = 0, pthread_cond_signal(&changed));
  join(first);
  LOCKED(&mutex, turn = 1, pthread_cond_signal(&changed));
  join(second);
}
