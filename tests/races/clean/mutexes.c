// Mutexes of each kind, and a spin lock.
// also: -static | -static -s
#include "../pair.h"

static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER, recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_spinlock_t spin;
long totals[3];

static u64 work(long id) {
  for (long i = 0; racing(i, 500); i++) {
    AWAIT(pthread_mutex_trylock(&plain) == 0);
    totals[0]++;
    pthread_mutex_unlock(&plain);
    pthread_mutex_lock(&recursive), pthread_mutex_lock(&recursive), pthread_mutex_unlock(&recursive);
    totals[1]++;
    pthread_mutex_unlock(&recursive);
    AWAIT(pthread_spin_trylock(&spin) == 0);
    totals[2]++;
    pthread_spin_unlock(&spin);
  }
  return id;
}

int main(void) {
  pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE);
  race(3, work);
  CHECK(totals[0] + totals[1] + totals[2] == 4500);
}
