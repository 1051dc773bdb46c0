// Makes each kind of call that the shim intercepts: 7 times on one thread, then 11 times on another.
#include "case.h"
#include <semaphore.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static sem_t semaphore;

static void initialise(void) { pthread_barrier_init(&barrier, NULL, 1), sem_init(&semaphore, 0, 0); }

static u64 call_each(long times) {
  u64 hash = 0;
  for (long i = 0; i < times; i++) {
    pthread_once(&once, initialise);
    pthread_mutex_lock(&mutex), pthread_cond_signal(&condition), pthread_mutex_unlock(&mutex);
    pthread_rwlock_rdlock(&rwlock), pthread_rwlock_unlock(&rwlock);
    pthread_barrier_wait(&barrier);
    sem_post(&semaphore), sem_wait(&semaphore);
    hash = mix(hash, nanoseconds(CLOCK_MONOTONIC) + rand());
  }
  return hash;
}

int main(void) {
  printf("%lx\n", join(spawn(call_each, 7)));
  printf("%lx\n", join(spawn(call_each, 11)));
}
