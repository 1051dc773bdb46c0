// Heap messages pass through a queue with a condition variable.
// also: -static
#include "../pair.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static char *waiting;

static char *exchange(char *message) {
  pthread_mutex_lock(&mutex);
  while (!waiting == !message) pthread_cond_wait(&changed, &mutex);
  char *taken = waiting;
  waiting = message;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&mutex);
  return taken;
}

static void produce(void) {
  for (int i = 1; i < 300; i++) exchange(memset(malloc(i * 16), i, i * 16));
}

static void consume(void) {
  for (int i = 1; i < 300; i++) {
    char *message = realloc(exchange(NULL), i * 32);
    CHECK(message[i] == (char)i);
    free(message);
  }
}

int main(void) { together(produce, consume); }
