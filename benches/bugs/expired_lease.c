// A reaper frees a session that has been idle for 30 ms, while its user is between checking and using it.
// kind: time-out
// threads: 2
#include "bug.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int is_open = 1, uses;

static void *reap(void *unused) {
  usleep(30000);
  LOCKED(&mutex, is_open = 0);
  return unused;
}

int main(void) {
  pthread_t reaper = start(reap, 0);
  int may_use;
  LOCKED(&mutex, may_use = is_open);
  if (may_use) LOCKED(&mutex, assert(is_open), uses++);
  join(reaper);
}
