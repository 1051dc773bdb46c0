// A robust mutex tells the next owner that a thread, or a killed process, died holding it.
// also: --chaos
#include "case.h"

static pthread_mutex_t *mutex;
static volatile int held;

static u64 die_holding(long) {
  CHECK(pthread_mutex_lock(mutex) == 0);
  return held = 1;
}

static void inherit(void) {
  CHECK(pthread_mutex_lock(mutex) == EOWNERDEAD);
  CHECK(pthread_mutex_consistent(mutex) == 0 && pthread_mutex_unlock(mutex) == 0);
}

static void create(int mapping, int sharing) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
  pthread_mutexattr_setpshared(&attributes, sharing);
  CHECK(pthread_mutex_init(mutex = (void *)map(1, READ_WRITE, mapping, -1), &attributes) == 0);
}

int main(void) {
  create(MAP_PRIVATE, PTHREAD_PROCESS_PRIVATE);
  pthread_t thread = spawn(die_holding, 0);
  AWAIT(held);
  inherit(), join(thread);

  create(MAP_SHARED, PTHREAD_PROCESS_SHARED);
  pid_t child = checked_fork();
  if (!child) die_holding(0), raise(SIGKILL);
  CHECK(status_of(child) == 128 + SIGKILL);
  inherit();
  printf("%d\n", child);
}
