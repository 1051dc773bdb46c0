// Processes are started while threads run.
#include "../pair.h"

#include <spawn.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
long total;

static void count(void) {
  for (long i = 0; racing(i, 2000); i++) pthread_mutex_lock(&mutex), total++, pthread_mutex_unlock(&mutex);
}

static void start(void) {
  pid_t child;
  CHECK(posix_spawnp(&child, "true", NULL, NULL, (char *[]){"true", NULL}, environ) == 0 && status_of(child) == 0);
  pthread_mutex_lock(&mutex);
  if (!(child = checked_fork())) _exit(total < 0);
  pthread_mutex_unlock(&mutex);
  CHECK(status_of(child) == 0);
}

int main(void) { together(count, start); }
