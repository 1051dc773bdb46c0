// Among 200,000 correct locked updates, one resize drops the lock while the table is away.
// kind: atomicity
// threads: 3
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long small[16], large[32], *table = small;

static void *update(void *unused) {
  for (int i = 0; i < 200000; i++) {
    LOCKED(&mutex, table[i % 16]++);
    if (i != 150000) continue;
    LOCKED(&mutex, table = NULL);
    LOCKED(&mutex, table = memcpy(large, small, sizeof small));
  }
  return unused;
}

static void *look_up(void *unused) {
  for (int i = 0; i < 3; i++) LOCKED(&mutex, assert(table != NULL));
  return unused;
}

int main(void) { run_both(update, look_up); }
