// Consumers wait on a condition variable with a monotonic clock, which only the current version of the calls knows.
// varies
// also: --chaos
#include "case.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed;
static long available, taken;

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, id ? 100 : 300); i++) {
    pthread_mutex_lock(&mutex);
    while (id ? available == 0 : available == 4) CHECK(pthread_cond_wait(&changed, &mutex) == 0);
    available += id ? -1 : 1, taken += id != 0;
    seen = mix(seen, taken);
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&mutex);
  }
  return seen;
}

int main(void) {
  pthread_condattr_t attributes;
  pthread_condattr_init(&attributes);
  pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
  pthread_cond_init(&changed, &attributes);
  printf("%lx\n", race(4, work));
  CHECK(taken == 300 && available == 0);

  struct timespec soon = in_a_millisecond(CLOCK_MONOTONIC);
  pthread_mutex_lock(&mutex);
  while (pthread_cond_timedwait(&changed, &mutex, &soon) != ETIMEDOUT) continue;
  CHECK(nanoseconds(CLOCK_MONOTONIC) >= soon.tv_sec * 1000000000ul + soon.tv_nsec);
}
