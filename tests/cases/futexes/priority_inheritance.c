// The word of a priority-inheriting mutex holds its owner's id, which the kernel writes when it hands the mutex over.
// varies
// also: --order relaxed
#include "futex.h"

static pthread_mutex_t mutex;
static u64 guarded, order;

static u64 work(long id) {
  for (long i = 0; i < 100; i++) {
    CHECK(pthread_mutex_lock(&mutex) == 0 && (*(volatile int *)&mutex & FUTEX_TID_MASK) == gettid());
    racing(i, 100);
    guarded++, order = mix(order, id);
    CHECK(pthread_mutex_unlock(&mutex) == 0);
  }
  return 0;
}

static u64 give_up(long) {
  struct timespec soon = in_a_millisecond(CLOCK_REALTIME);
  return pthread_mutex_timedlock(&mutex, &soon);
}

int main(void) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
  CHECK(pthread_mutex_init(&mutex, &attributes) == 0);
  race(3, work);
  CHECK(guarded == 300 && pthread_mutex_lock(&mutex) == 0 && join(spawn(give_up, 0)) == ETIMEDOUT);
  printf("%lx\n", order);

  int word = 0;
  CHECK(futex(&word, FUTEX_TRYLOCK_PI_PRIVATE, 0, 0, NULL, 0) == 0 && word == gettid());
  CHECK_FAILS(futex(&word, FUTEX_LOCK_PI_PRIVATE, 0, 0, NULL, 0), EDEADLK);
  CHECK(futex(&word, FUTEX_UNLOCK_PI_PRIVATE, 0, 0, NULL, 0) == 0 && word == 0);
}
