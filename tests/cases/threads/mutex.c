// Plain, recursive and error-checking mutexes, with attempts that fail or time out.
// varies
// also: --order access | --cores 1
#include "case.h"

static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER, recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static u64 guarded, order;

static u64 work(long id) {
  u64 refused = 0;
  struct timespec soon = in_a_millisecond(CLOCK_REALTIME);
  CHECK(pthread_mutex_timedlock(&checking, &soon) == ETIMEDOUT && pthread_mutex_unlock(&checking) == EPERM);
  for (long i = 0; racing(i, 1000); i++) {
    if (pthread_mutex_trylock(&plain)) refused++, pthread_mutex_lock(&plain);
    guarded++;
    pthread_mutex_unlock(&plain);
    CHECK(pthread_mutex_lock(&recursive) == 0 && pthread_mutex_lock(&recursive) == 0);
    order = mix(order, id);
    CHECK(pthread_mutex_unlock(&recursive) == 0 && pthread_mutex_unlock(&recursive) == 0);
  }
  return refused;
}

int main(void) {
  CHECK(pthread_mutex_lock(&checking) == 0 && pthread_mutex_lock(&checking) == EDEADLK);
  u64 refused = race(3, work);
  CHECK(guarded == 3000);
  printf("%lx %lx\n", refused, order);
}
