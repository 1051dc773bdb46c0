// Producers and consumers fight over a queue for long enough to share a slot, and fork and take signals meanwhile.
// also: --cores 8
#include "machine.h"

enum { ITEMS = 20000, ROOM = 64 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t has_room = PTHREAD_COND_INITIALIZER, has_items = PTHREAD_COND_INITIALIZER;
static u64 queue[ROOM], added, removed, sum;
static volatile u64 unguarded;

static void on_alarm(int, siginfo_t *, void *context) {
  unguarded = mix(unguarded, REGISTERS(context)[REG_RIP]);
  alarm_soon();
}

static u64 scribble(long id) {
  for (long i = 0; i < 20000; i++) unguarded = mix(unguarded, id);
  return unguarded;
}

// The child's own threads fight too, and must not wait for a turn that a thread of the parent had.
static int fork_and_race(void) {
  pid_t child = checked_fork();
  if (!child) _exit(race(2, scribble) % 64);
  int status = status_of(child);
  CHECK(status < 64);
  return status;
}

static u64 work(long id) {
  u64 hash = 0;
  for (long i = 0; i < ITEMS; i++) {
    pthread_mutex_lock(&lock);
    if (id % 2) {
      while (added - removed == ROOM) pthread_cond_wait(&has_room, &lock);
      queue[added++ % ROOM] = i;
      pthread_cond_signal(&has_items);
    } else {
      while (added == removed) pthread_cond_wait(&has_items, &lock);
      sum += queue[removed++ % ROOM];
      pthread_cond_signal(&has_room);
    }
    pthread_mutex_unlock(&lock);
    unguarded = hash = mix(hash, unguarded);
    if (id < 2 && i % 8000 == 7999) hash = mix(hash, fork_and_race());
  }
  return hash;
}

int main(void) {
  on_signal(SIGALRM, on_alarm, SA_RESTART);
  alarm_soon();
  u64 hash = race(4, work);
  mask_signal(SIG_BLOCK, SIGALRM);
  CHECK(sum == (u64)ITEMS * (ITEMS - 1));
  printf("%lx\n", hash);
}
