// Threads take turns at a mutex, and then the program ends as its argument says.
#include "case.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, forks[2];
static pthread_barrier_t barrier;
static u64 order;
static volatile int counter;

static u64 take_turns(long id) {
  for (int i = 0; racing(i, 200); i++) {
    pthread_mutex_lock(&mutex);
    order = mix(order, id);
    pthread_mutex_unlock(&mutex);
  }
  return 0;
}

static u64 dine(long id) {
  pthread_mutex_lock(&forks[id]);
  pthread_barrier_wait(&barrier);
  return pthread_mutex_lock(&forks[!id]);
}

// Both threads read before either writes only while `slow` is there. Without it the race must be searched for.
static u64 count(long is_slow) {
  static int readers;
  int seen = counter;
  if (is_slow) {
    __atomic_add_fetch(&readers, 1, __ATOMIC_SEQ_CST);
    AWAIT(__atomic_load_n(&readers, __ATOMIC_SEQ_CST) == 2);
  }
  return counter = seen + 1;
}

int main(int argument_count, char **arguments) {
  CHECK(argument_count == 2);
  // A search makes many attempts, which yielding would slow down on a loaded machine.
  if (strcmp(arguments[1], "race") != 0) race(2, take_turns);
  say("order %lx\n", order);
  if (strcmp(arguments[1], "deadlock") == 0) pthread_barrier_init(&barrier, NULL, 2), race(2, dine);
  if (strcmp(arguments[1], "race") == 0) {
    long is_slow = access("slow", F_OK) == 0;
    pthread_t one = spawn(count, is_slow), other = spawn(count, is_slow);
    join(one), join(other);
    if (counter != 2) abort();
  }
  if (strcmp(arguments[1], "pause") == 0) pause();
}
