// As in a garbage collector, one thread parks the others in a handler, and nothing moves until it lets them go.
// varies
// also: --cores 1 | --chaos
#include "case.h"
#include <semaphore.h>

static sem_t parked;
static volatile u64 progress[3], done;

static void wake(int) {}

static void park(int) {
  sigset_t all_but_wake = only_signal(SIGUSR1);
  sem_post(&parked);
  sigsuspend(&all_but_wake);
}

static u64 work(long id) {
  while (!done) progress[id]++;
  return 0;
}

int main(void) {
  pthread_t threads[3];
  sem_init(&parked, 0, 0);
  signal(SIGUSR1, park), signal(SIGUSR2, wake);
  mask_signal(SIG_BLOCK, SIGUSR2);
  for (int i = 0; i < 3; i++) threads[i] = spawn(work, i);
  AWAIT(progress[0]);
  for (int round = 0; round < 3; round++) {
    for (int i = 0; i < 3; i++) pthread_kill(threads[i], SIGUSR1);
    for (int i = 0; i < 3; i++) sem_wait(&parked);
    u64 snapshot = hash_bytes(progress, sizeof progress);
    say("%lx\n", snapshot);
    CHECK(snapshot == hash_bytes(progress, sizeof progress));
    for (int i = 0; i < 3; i++) pthread_kill(threads[i], SIGUSR2);
  }
  done = 1;
  for (int i = 0; i < 3; i++) join(threads[i]);
}
