// A consumer waits with `if`, and another takes the item before it has the mutex back.
// kind: lost wake-up
// threads: 3
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static int items;

static void *consumer(void *unused) {
  LOCKED(&mutex, if (!items) pthread_cond_wait(&filled, &mutex); assert(items-- > 0));
  return unused;
}

static void *inspector(void *unused) {
  work(3000000);
  int borrowed;
  LOCKED(&mutex, borrowed = items, items = 0);
  LOCKED(&mutex, items += borrowed; if (borrowed) pthread_cond_signal(&filled));
  return unused;
}

int main(void) {
  pthread_t first = start(consumer, 0), second = start(inspector, 0);
  LOCKED(&mutex, items++, pthread_cond_signal(&filled));
  join(first);
  join(second);
}
