// Correct under every schedule: threads take turns by spinning, by yielding, by polling a lock and by napping.

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <unistd.h>

enum { THREADS = 4, TURNS = 3 * THREADS };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_spinlock_t lock;
static atomic_int turn;
static int total;

static void *take_turns(void *argument) {
  long index = (long)argument;
  for (int mine = index; mine < TURNS; mine += THREADS) {
    while (turn != mine) {
      if (index == 1) sched_yield();
      if (index == 2) usleep(50);
      if (index == 3 && pthread_mutex_trylock(&mutex) == 0) pthread_mutex_unlock(&mutex);
    }
    turn++;
    pthread_spin_lock(&lock);
    total++;
    pthread_spin_unlock(&lock);
  }
  return NULL;
}

int main(void) {
  pthread_t threads[THREADS];
  pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
  for (long i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, take_turns, (void *)i);
  for (long i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
  return total != TURNS;
}
