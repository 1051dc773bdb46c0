// Threads that keep waking each other always find their own affinity, and so do those who look at it.
#include "case.h"

enum { THREADS = 6, ROUNDS = 300 };
static pthread_barrier_t barrier;
static pthread_t threads[THREADS];
static cpu_set_t everywhere, first_only;

static void expect(pthread_t thread, const cpu_set_t *expected) {
  cpu_set_t found;
  CHECK(pthread_getaffinity_np(thread, sizeof found, &found) == 0 && CPU_EQUAL(&found, expected));
}

static u64 work(long id) {
  long next = (id + 1) % THREADS;
  threads[id] = pthread_self();
  pthread_barrier_wait(&barrier);
  for (long round = 0; round < ROUNDS; round++) {
    const cpu_set_t *now = round % 3 ? &everywhere : &first_only;
    CHECK(pthread_setaffinity_np(threads[next], sizeof *now, now) == 0);
    pthread_barrier_wait(&barrier);
    expect(threads[next], now);
    expect(threads[id], now);
    pthread_barrier_wait(&barrier);
  }
  return 0;
}

int main(void) {
  CHECK(sched_getaffinity(0, sizeof everywhere, &everywhere) == 0);
  int cpu = 0;
  while (!CPU_ISSET(cpu, &everywhere)) cpu++;
  CPU_SET(cpu, &first_only);
  CHECK(pthread_barrier_init(&barrier, NULL, THREADS) == 0);
  race(THREADS, work);
  say("%lx\n", noise());
}
