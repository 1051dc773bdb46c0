// Two processes take turns through semaphores in shared memory.
#include "case.h"
#include <semaphore.h>

int main(void) {
  struct {
    sem_t turn[2];
    u64 value;
  } *shared = (void *)map(1, READ_WRITE, MAP_SHARED, -1);
  sem_init(&shared->turn[0], 1, 1), sem_init(&shared->turn[1], 1, 0);
  u64 start = shared->value = noise();
  pid_t child = checked_fork();
  int me = child == 0;
  for (int i = 0; i < 20; i++) {
    CHECK(sem_wait(&shared->turn[me]) == 0 && shared->value++ == start + 2 * i + me);
    say("%d %lx\n", me, shared->value);
    CHECK(sem_post(&shared->turn[!me]) == 0);
  }
  CHECK(me || status_of(child) == 0);
}
