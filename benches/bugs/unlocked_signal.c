// The flag is set and signalled without the mutex, between the waiter's test and its wait.
// kind: lost wake-up
// threads: 2
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static atomic_int stop;

static void *stopper(void *unused) {
  work(100000);
  stop = 1;
  pthread_cond_broadcast(&changed);
  return unused;
}

int main(void) {
  pthread_t thread = start(stopper, 0);
  LOCKED(&mutex, while (!stop) pthread_cond_wait(&changed, &mutex));
  join(thread);
}
