// An unlock publishes only what came before it.
#include "../pair.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
int early, late;

APART static void writer(void) {
  pthread_mutex_lock(&mutex);
  early = 1;
  pthread_mutex_unlock(&mutex);
  late = 1;  // RACE a
}

APART static void reader(void) {
  pthread_mutex_lock(&mutex);
  say("%d\n", early);
  say("%d\n", late);  // RACE a
  pthread_mutex_unlock(&mutex);
}

int main(void) { in_turn(writer, reader); }
