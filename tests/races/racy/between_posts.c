// A wait does not follow a later post, however early the replay gets to that.
#include "../pair.h"

#include <semaphore.h>

static sem_t ready;
int value;

APART static void poster(void) {
  sem_post(&ready);
  value = 1;  // RACE a
  give_cue(1), await_cue(2);
  sem_post(&ready);
}

APART static void waiter(void) {
  await_cue(1);
  sem_wait(&ready);
  value = 2;  // RACE a
  give_cue(2);
}

int main(void) {
  sem_init(&ready, 0, 0);
  together(poster, waiter);
}
