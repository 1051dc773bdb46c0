// A lock that was not taken orders nothing.
#include "../pair.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
int value;

APART static void holder(void) {
  pthread_mutex_lock(&mutex);
  value = 1;  // RACE a
  pthread_mutex_unlock(&mutex);
  pthread_mutex_lock(&mutex);
  give_cue(1), await_cue(2);
  pthread_mutex_unlock(&mutex);
}

APART static void trier(void) {
  await_cue(1);
  CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
  value = 2;  // RACE a
  give_cue(2);
}

int main(void) { together(holder, trier); }
