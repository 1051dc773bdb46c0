// A bounded queue of heap messages between a producer and a consumer. Argument: messages.
#include "bench.h"

enum { CAPACITY = 256, WORDS = 512 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static u64 *ring[CAPACITY];
static long head, tail, messages;

static void produce(long serial) {
  u64 *message = malloc(WORDS * sizeof *message), state = serial;
  for (int i = 0; i < WORDS; i++) message[i] = state = mix(state, i);
  pthread_mutex_lock(&mutex);
  while (tail - head == CAPACITY) pthread_cond_wait(&changed, &mutex);
  ring[tail++ % CAPACITY] = message;
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&mutex);
}

static u64 consume(u64 hash) {
  pthread_mutex_lock(&mutex);
  while (tail == head) pthread_cond_wait(&changed, &mutex);
  u64 *message = ring[head++ % CAPACITY];
  pthread_cond_signal(&changed);
  pthread_mutex_unlock(&mutex);
  for (int i = 0; i < WORDS; i++) hash = mix(hash, message[i]);
  free(message);
  return hash;
}

static void *work(void *consumer) {
  u64 hash = 0;
  for (long i = 0; i < messages; i++)
    if (consumer) hash = consume(hash);
    else produce(i);
  return (void *)hash;
}

int main(int argc, char **argv) {
  messages = argument_or(argc, argv, 1, 200);
  printf("%lx\n", run_threads(2, work));
}
