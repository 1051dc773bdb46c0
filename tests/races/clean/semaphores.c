// Two threads take turns.
// also: -static
#include "../pair.h"

#include <semaphore.h>

static sem_t turns[2];
long value;

static u64 work(long id) {
  for (int i = 0; i < 100; i++) sem_wait(&turns[id]), value++, sem_post(&turns[!id]);
  return 0;
}

int main(void) {
  sem_init(&turns[0], 0, 1), sem_init(&turns[1], 0, 0);
  race(2, work);
}
