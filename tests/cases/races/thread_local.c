// A thread reaches its own variable through fs while another reaches it through a pointer.
// varies
// also: --order owner | --order access
#include "case.h"

static __thread volatile u64 mine;
static volatile u64 *volatile published[2];
static pthread_barrier_t finished;

static u64 work(long id) {
  published[id] = &mine;
  AWAIT(published[!id]);
  volatile u64 *theirs = published[!id];
  for (long i = 0; racing(i, 10000); i++) mine = mix(mine, id), *theirs += i;
  pthread_barrier_wait(&finished);
  return mine;
}

int main(void) {
  pthread_barrier_init(&finished, NULL, 2);
  printf("%lx\n", race(2, work));
  CHECK(mine == 0);
}
