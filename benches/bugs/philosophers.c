// Four philosophers each take the left fork first, so three have to be stopped in between.
// kind: lock order
// threads: 5
#include "bug.h"

enum { SEATS = 4 };
static pthread_mutex_t forks[SEATS];

static void *dine(void *seat) {
  LOCKED(&forks[(long)seat], LOCKED(&forks[((long)seat + 1) % SEATS], work(10)));
  return NULL;
}

int main(void) { run_many(dine, SEATS); }
