// A caller gives a worker 20 ms, and takes the timeout for an answer.
// kind: order
// threads: 2
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t answered = PTHREAD_COND_INITIALIZER;
static int answer;

static void *worker(void *unused) {
  LOCKED(&mutex, answer = 42, pthread_cond_signal(&answered));
  return unused;
}

int main(void) {
  pthread_t thread = start(worker, 0);
  struct timespec limit;
  clock_gettime(CLOCK_REALTIME, &limit);
  limit.tv_nsec += 20000000;
  limit.tv_sec += limit.tv_nsec / 1000000000;
  limit.tv_nsec %= 1000000000;
  pthread_mutex_lock(&mutex);
  while (!answer && pthread_cond_timedwait(&answered, &mutex, &limit) == 0) continue;
  assert(answer == 42);
  pthread_mutex_unlock(&mutex);
  join(thread);
}
