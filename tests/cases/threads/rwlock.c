// Readers never see a writer's work half done.
// varies
#include "case.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static volatile u64 first, second;

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 1000); i++) {
    if (i % 5 == id)
      pthread_rwlock_wrlock(&lock), first++, second++;
    else if (pthread_rwlock_tryrdlock(&lock))
      pthread_rwlock_rdlock(&lock), seen++;
    CHECK(first == second);
    seen = mix(seen, first);
    pthread_rwlock_unlock(&lock);
  }
  return seen;
}

int main(void) {
  printf("%lx\n", race(4, work));
  CHECK(first == 800);
}
