// A reader takes its lock twice, and a writer that has precedence arrives in between.
// kind: lock order
// threads: 3
#include "bug.h"

static pthread_rwlock_t settings = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;

static void *reader(void *unused) {
  for (int i = 0; i < 2; i++) pthread_rwlock_rdlock(&settings);
  for (int i = 0; i < 2; i++) pthread_rwlock_unlock(&settings);
  return unused;
}

static void *writer(void *unused) {
  work(100000);
  pthread_rwlock_wrlock(&settings);
  pthread_rwlock_unlock(&settings);
  return unused;
}

int main(void) { run_both(reader, writer); }
