// Readers follow the last writer, and a writer follows all readers.
// also: -static
#include "../pair.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
long value;

static u64 work(long id) {
  for (long i = 0; racing(i, 400); i++) {
    if (i % 8) pthread_rwlock_rdlock(&lock), id += value;
    else pthread_rwlock_wrlock(&lock), value++;
    pthread_rwlock_unlock(&lock);
  }
  return id;
}

int main(void) { race(4, work); }
