// Two accesses in the same phase.
#include "../pair.h"

static pthread_barrier_t barrier;
int value;

APART static void writer(void) {
  pthread_barrier_wait(&barrier);
  value = 1;  // RACE a
  give_cue(1);
  pthread_barrier_wait(&barrier);
}

APART static void reader(void) {
  pthread_barrier_wait(&barrier);
  await_cue(1);
  say("%d\n", value);  // RACE a
  pthread_barrier_wait(&barrier);
}

int main(void) {
  pthread_barrier_init(&barrier, NULL, 2);
  together(writer, reader);
}
