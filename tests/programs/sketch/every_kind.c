// No data race, but every kind of synchronisation, clock and random source decides what is printed.
#include "case.h"
#include <semaphore.h>
#include <sys/time.h>

enum { THREADS = 3, ROUNDS = 300 };

static pthread_mutex_t *mutex;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER, never = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_barrier_t barrier;
static pthread_spinlock_t spin;
static pthread_key_t key;
static sem_t semaphore, nothing;
static u64 by_mutex, by_rwlock, by_spin, by_semaphore, first, tokens;
static __thread long self;

static void note(u64 value) {
  pthread_mutex_lock(mutex);
  by_mutex = mix(by_mutex, value);
  pthread_mutex_unlock(mutex);
}

static void initialise(void) { note(first = self); }
static void destroy(void *value) { note((u64)value); }
static void unlock(void *locked) { pthread_mutex_unlock(locked); }

static u64 inputs(void) {
  struct timeval day;
  char large[10000];
  CHECK(gettimeofday(&day, NULL) == 0 && getentropy(large, 256) == 0);
  u64 seen = mix(hash_bytes(large, 256), day.tv_usec);
  CHECK(getrandom(large, sizeof large, 0) == sizeof large);
  CHECK_FAILS(clock_gettime(12345, &(struct timespec){0}), EINVAL);
  return mix(mix(seen, hash_bytes(large, sizeof large)), time(NULL) + clock() + rand() + random() + lrand48());
}

static u64 work(long id) {
  self = id + 1;
  pthread_setspecific(key, (void *)self);
  pthread_once(&once, initialise);
  u64 seen = mix(first, inputs());
  for (int round = 0; round < ROUNDS; round++) {
    struct timespec soon = in_a_millisecond(CLOCK_REALTIME);
    while (pthread_mutex_trylock(mutex) != 0) seen++, sched_yield();
    if (id == 0) tokens++, pthread_cond_signal(&changed);
    if (id != 0 && tokens == 0 && round % 16 == 0) seen = mix(seen, pthread_cond_timedwait(&changed, mutex, &soon));
    if (id != 0 && tokens > 0) tokens--, seen = mix(seen, tokens);
    pthread_mutex_unlock(mutex);

    if (pthread_rwlock_trywrlock(&rwlock) == 0) by_rwlock = mix(by_rwlock, id);
    else pthread_rwlock_rdlock(&rwlock);
    seen = mix(seen, by_rwlock);
    pthread_rwlock_unlock(&rwlock);

    if (sem_trywait(&semaphore) != 0) seen += errno, sem_wait(&semaphore);
    seen = mix(seen, by_semaphore++);
    sem_post(&semaphore);

    if (round % 50 != 0) continue;
    pthread_spin_lock(&spin);
    seen = mix(seen, by_spin++);
    pthread_spin_unlock(&spin);
    seen = mix(seen, pthread_barrier_wait(&barrier));
  }
  if (id == 1) pthread_exit((void *)seen);
  return seen;
}

static u64 await_cancellation(long on_semaphore) {
  if (on_semaphore) sem_wait(&nothing);
  pthread_mutex_lock(mutex);
  pthread_cleanup_push(unlock, mutex);
  for (;;) pthread_cond_wait(&never, mutex);
  pthread_cleanup_pop(0);
  return 0;
}

int main(void) {
  mutex = calloc(1, sizeof *mutex);
  pthread_barrier_init(&barrier, NULL, THREADS);
  pthread_spin_init(&spin, 0);
  pthread_key_create(&key, destroy);
  sem_init(&semaphore, 0, 1), sem_init(&nothing, 0, 0);
  srand(getpid()), srand48(getpid());

  pthread_t sleepers[] = {spawn(await_cancellation, 0), spawn(await_cancellation, 1), spawn(await_cancellation, 0)};
  u64 seen = race(THREADS, work);
  for (int i = 0; i < 2; i++) {
    pthread_cancel(sleepers[i]);
    while (pthread_tryjoin_np(sleepers[i], NULL) != 0) seen++, usleep(100);
  }
  // The third sleeper is still waiting when the process ends.
  printf("%lx %lx\n", seen, by_mutex);
}
