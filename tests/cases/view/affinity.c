// Threads that keep waking each other have their own affinity, whenever another process looks.
// same-as-native
#include "proc.h"

enum { THREADS = 5, LOOKS = 200 };
static pthread_barrier_t barrier;

static u64 wake_others(long report) {
  send_word(report, gettid());
  for (;;) pthread_barrier_wait(&barrier);
  return 0;
}

int main(void) {
  int ids[2];
  CHECK(pipe(ids) == 0 && pthread_barrier_init(&barrier, NULL, THREADS) == 0);
  pid_t child = checked_fork();
  if (!child) {
    for (int i = 1; i < THREADS; i++) spawn(wake_others, ids[1]);
    wake_others(ids[1]);
  }
  char *own = strstr(text_at("/proc/self/status"), "Cpus_allowed:");
  own = strndup(own, strstr(own, "Mems_allowed:") - own);
  cpu_set_t wanted, found;
  CHECK(sched_getaffinity(0, sizeof wanted, &wanted) == 0);
  for (int i = 0; i < THREADS; i++) {
    int thread = receive_word(ids[0]);
    for (int look = 0; look < LOOKS; look++) {
      CHECK(strstr(text_at("/proc/%d/task/%d/status", child, thread), own));
      CHECK(sched_getaffinity(thread, sizeof found, &found) == 0 && CPU_EQUAL(&found, &wanted));
    }
  }
  CHECK(kill(child, SIGKILL) == 0 && status_of(child) == 128 + SIGKILL);
  say("%s", own);
}
