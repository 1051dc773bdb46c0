// Two threads take turns to fold their numbers into one, under a mutex. The result is printed.
#include <pthread.h>
#include <stdio.h>

enum { TURNS = 20 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long turn;
static unsigned long sum = 0x5eed0000;

static void *work(void *id) {
  pthread_mutex_lock(&mutex);
  while (turn < TURNS) {
    if (turn % 2 != (long)id) {
      pthread_cond_wait(&changed, &mutex);
      continue;
    }
    sum += ++turn;
    pthread_cond_signal(&changed);
  }
  pthread_mutex_unlock(&mutex);
  return NULL;
}

int main(void) {
  pthread_t other;
  pthread_create(&other, NULL, work, (void *)1);
  work((void *)0);
  pthread_join(other, NULL);
  printf("%lx\n", sum);
}
