// A semaphore admits two threads at a time, and its failures set errno.
// varies
#include "case.h"
#include <semaphore.h>

static sem_t seats;
static int seated;
static u64 visits;

static u64 work(long) {
  u64 seen = 0;
  for (long i = 0; i < 300; i++) {
    CHECK(sem_wait(&seats) == 0 && __sync_add_and_fetch(&seated, 1) <= 2);
    racing(i, 300);
    seen = mix(seen, __sync_fetch_and_add(&visits, 1));
    __sync_fetch_and_sub(&seated, 1);
    CHECK(sem_post(&seats) == 0);
  }
  return seen;
}

int main(void) {
  struct timespec soon = in_a_millisecond(CLOCK_REALTIME);
  sem_init(&seats, 0, 0);
  CHECK_FAILS(sem_trywait(&seats), EAGAIN);
  CHECK_FAILS(sem_timedwait(&seats, &soon), ETIMEDOUT);
  sem_post(&seats), sem_post(&seats);
  printf("%lx\n", race(4, work));
}
