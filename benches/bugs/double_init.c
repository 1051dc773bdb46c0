// A lazy initialiser tests its flag before taking the lock, and not again after.
// kind: atomicity
// threads: 4
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static atomic_int ready;
static int initialisations;

static void *use(void *index) {
  work(100000 * (long)index);
  if (!ready) LOCKED(&mutex, initialisations++, ready = 1);
  return NULL;
}

int main(void) {
  run_many(use, 3);
  assert(initialisations == 1);
}
