// A worker says that it is parked only after it has found no job, in a pool of 24.
// kind: lost wake-up
// threads: 25
#include "bug.h"

#include <semaphore.h>

enum { WORKERS = 24 };
static struct {
  atomic_int has_job, parked;
  sem_t bell;
} pool[WORKERS];

static void *worker(void *index) {
  if (!pool[(long)index].has_job) {
    pool[(long)index].parked = 1;
    sem_wait(&pool[(long)index].bell);
  }
  return NULL;
}

int main(void) {
  pthread_t threads[WORKERS];
  for (long i = 0; i < WORKERS; i++) {
    sem_init(&pool[i].bell, 0, 0);
    threads[i] = start(worker, i);
  }
  for (int i = 0; i < WORKERS; i++) {
    pool[i].has_job = 1;
    if (pool[i].parked) sem_post(&pool[i].bell);
  }
  for (int i = 0; i < WORKERS; i++) join(threads[i]);
}
