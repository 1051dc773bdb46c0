// Threads that meet at a barrier, a lock and a heap block for a second, and race in every round.
#include "case.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t barrier;
static long *guarded, phases[2];
volatile long unguarded;

static u64 work(long id) {
  for (int round = 0; round < 100; round++) {
    phases[id]++;
    pthread_barrier_wait(&barrier);
    CHECK(phases[!id] == round + 1);
    pthread_mutex_lock(&mutex);
    ++*guarded, usleep(5000);
    pthread_mutex_unlock(&mutex);
    unguarded = id;
    pthread_barrier_wait(&barrier);
  }
  return 0;
}

// The racing threads descend from one that is gone by the first checkpoint.
static u64 start(long id) { return spawn(work, id); }

int main(void) {
  guarded = calloc(1, sizeof *guarded);
  pthread_barrier_init(&barrier, NULL, 2);
  pthread_t threads[] = {join(spawn(start, 0)), join(spawn(start, 1))};
  join(threads[0]), join(threads[1]);
}
