// Peterson's lock with its two stores in the wrong order.
// kind: lock-free
// threads: 3
#include "bug.h"

static atomic_int wants[2], yielder, inside;

static void *enter(void *index) {
  int self = (long)index;
  work(100000 * self);
  yielder = self;
  wants[self] = 1;
  while (wants[!self] && yielder == self) continue;
  assert(++inside == 1);
  inside--;
  wants[self] = 0;
  return NULL;
}

int main(void) { run_many(enter, 2); }
