// After two million correct atomic updates, the threads merge their totals without a lock.
// kind: atomicity
// threads: 3
#include "bug.h"

enum { EVENTS = 1000000 };
static atomic_long events;
static volatile long total;

static void *count(void *index) {
  for (long i = 0; i < EVENTS; i++) events++;
  work(100000 * (long)index);
  total = total + EVENTS;
  return NULL;
}

int main(void) {
  run_many(count, 2);
  assert(total == events);
}
