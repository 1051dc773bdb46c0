// A cache entry gets its reference only after the lock is dropped, and is evicted meanwhile.
// kind: use after free
// threads: 3
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct entry {
  volatile long value;
  atomic_int users;
} *cached;

static void release(struct entry *entry) {
  if (--entry->users == 0) free(entry);
}

static void *reader(void *unused) {
  struct entry *entry;
  LOCKED(&mutex, entry = cached);
  if (!entry) return unused;
  entry->users++;
  assert(entry->value == 42);
  release(entry);
  return unused;
}

static void *evictor(void *unused) {
  struct entry *entry;
  work(100000);
  LOCKED(&mutex, entry = cached, cached = NULL);
  release(entry);
  return unused;
}

int main(void) {
  cached = malloc(sizeof *cached);
  *cached = (struct entry){42, 1};
  run_both(reader, evictor);
}
