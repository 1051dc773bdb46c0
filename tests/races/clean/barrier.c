// Each thread reads what its neighbour wrote in the phase before.
// also: -static
#include "../pair.h"

static pthread_barrier_t barrier;
long cells[3];

static u64 work(long id) {
  for (int round = 0; round < 50; round++) {
    long seen = cells[(id + 1) % 3];
    pthread_barrier_wait(&barrier);
    cells[id] = seen + 1;
    pthread_barrier_wait(&barrier);
  }
  return 0;
}

int main(void) {
  pthread_barrier_init(&barrier, NULL, 3);
  race(3, work);
}
