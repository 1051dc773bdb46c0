// Calls every intercepted function, and checks that it behaves as libc's.

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/random.h>
#include <sys/time.h>
#include <time.h>

#include "markers.h"

#ifdef __GLIBC__
#define IF_PRESENT(result) (result)
#else
// musl lacks these, so the references find the shim's stand-ins.
#define IF_PRESENT(result) ENOSYS
#define WEAK __attribute__((weak))
WEAK int pthread_mutex_clocklock(pthread_mutex_t *, clockid_t, const struct timespec *);
WEAK int pthread_cond_clockwait(pthread_cond_t *, pthread_mutex_t *, clockid_t, const struct timespec *);
WEAK int pthread_rwlock_clockrdlock(pthread_rwlock_t *, clockid_t, const struct timespec *);
WEAK int pthread_rwlock_clockwrlock(pthread_rwlock_t *, clockid_t, const struct timespec *);
WEAK int pthread_clockjoin_np(pthread_t, void **, clockid_t, const struct timespec *);
WEAK int sem_clockwait(sem_t *, clockid_t, const struct timespec *);
#endif

static const struct timespec past = {1, 0};
static pthread_mutex_t mutex;
static pthread_cond_t cond;
static sem_t sem;
static pthread_once_t outer = PTHREAD_ONCE_INIT, inner = PTHREAD_ONCE_INIT;
static int signalled, runs;

static void *signal_cond(void *argument) {
    pthread_mutex_lock(&mutex);
    signalled = 1;
    pthread_cond_signal(&cond);
    pthread_mutex_unlock(&mutex);
    return argument;
}

static void run_inner(void) {
    runs++;
}

static void run_outer(void) {
    CHECK(pthread_once(&inner, run_inner) == 0);
}

static void use_threads(void) {
    pthread_t thread;
    void *result;
    NAME(thread);
    CHECK(pthread_mutex_init(&mutex, NULL) == 0);
    CHECK(pthread_cond_init(&cond, NULL) == 0);
    CHECK(pthread_mutex_lock(&mutex) == 0);
    CHECK(pthread_mutex_trylock(&mutex) == EBUSY);
    CHECK(pthread_mutex_timedlock(&mutex, &past) == ETIMEDOUT);
    CHECK(pthread_mutex_clocklock(&mutex, CLOCK_MONOTONIC, &past) == IF_PRESENT(ETIMEDOUT));
    CHECK(pthread_cond_timedwait(&cond, &mutex, &past) == ETIMEDOUT);
    CHECK(pthread_cond_clockwait(&cond, &mutex, CLOCK_MONOTONIC, &past) == IF_PRESENT(ETIMEDOUT));
    CHECK(pthread_cond_signal(&cond) == 0);
    CHECK(pthread_cond_broadcast(&cond) == 0);

    CHECK(pthread_create(&thread, NULL, signal_cond, &runs) == 0);
    name_value((uintptr_t)thread, "child");
    CHECK(pthread_tryjoin_np(thread, NULL) == EBUSY);
    CHECK(pthread_timedjoin_np(thread, NULL, &past) == ETIMEDOUT);
    CHECK(pthread_clockjoin_np(thread, NULL, CLOCK_MONOTONIC, &past) == IF_PRESENT(ETIMEDOUT));
    while (!signalled) {
        CHECK(pthread_cond_wait(&cond, &mutex) == 0);
    }
    CHECK(pthread_mutex_unlock(&mutex) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == &runs);
    CHECK(pthread_detach(pthread_self()) == 0);
    CHECK(pthread_cond_destroy(&cond) == 0);
    CHECK(pthread_mutex_destroy(&mutex) == 0);
}

static void use_other_locks(void) {
    static pthread_spinlock_t spin;
    CHECK(pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE) == 0);
    CHECK(pthread_spin_lock(&spin) == 0);
    CHECK(pthread_spin_trylock(&spin) == EBUSY);
    CHECK(pthread_spin_unlock(&spin) == 0);
    CHECK(pthread_spin_destroy(&spin) == 0);

    static pthread_rwlock_t rwlock;
    CHECK(pthread_rwlock_init(&rwlock, NULL) == 0);
    CHECK(pthread_rwlock_wrlock(&rwlock) == 0);
    CHECK(pthread_rwlock_tryrdlock(&rwlock) == EBUSY);
    CHECK(pthread_rwlock_unlock(&rwlock) == 0);
    CHECK(pthread_rwlock_rdlock(&rwlock) == 0);
    CHECK(pthread_rwlock_trywrlock(&rwlock) == EBUSY);
    CHECK(pthread_rwlock_timedwrlock(&rwlock, &past) == ETIMEDOUT);
    CHECK(pthread_rwlock_clockwrlock(&rwlock, CLOCK_MONOTONIC, &past) == IF_PRESENT(ETIMEDOUT));
    CHECK(pthread_rwlock_timedrdlock(&rwlock, &past) == 0);
    int result = pthread_rwlock_clockrdlock(&rwlock, CLOCK_MONOTONIC, &past);
    CHECK(result == IF_PRESENT(0));
    for (int held = result == 0 ? 3 : 2; held > 0; held--) {
        CHECK(pthread_rwlock_unlock(&rwlock) == 0);
    }
    CHECK(pthread_rwlock_destroy(&rwlock) == 0);

    static pthread_barrier_t barrier;
    NAME(barrier);
    CHECK(pthread_barrier_init(&barrier, NULL, 1) == 0);
    CHECK(pthread_barrier_wait(&barrier) == PTHREAD_BARRIER_SERIAL_THREAD);
    CHECK(pthread_barrier_destroy(&barrier) == 0);

    CHECK(sem_init(&sem, 0, 1) == 0);
    CHECK(sem_wait(&sem) == 0);
    CHECK(sem_trywait(&sem) == -1 && errno == EAGAIN);
    CHECK(sem_timedwait(&sem, &past) == -1 && errno == ETIMEDOUT);
    CHECK(sem_clockwait(&sem, CLOCK_MONOTONIC, &past) == -1 && errno == IF_PRESENT(ETIMEDOUT));
    CHECK(sem_post(&sem) == 0);
    CHECK(sem_destroy(&sem) == 0);
}

static void use_time_and_randomness(void) {
    struct timespec precise;
    struct timeval coarse;
    char bytes[16];
    // Each of these is a first call, so it also shows that finding the real function leaves `errno` alone.
    errno = EDOM;
    time_t seconds = time(NULL);
    CHECK(gettimeofday(&coarse, NULL) == 0 && coarse.tv_sec >= seconds && seconds > past.tv_sec);
    CHECK(clock_gettime(CLOCK_REALTIME, &precise) == 0 && precise.tv_sec >= coarse.tv_sec);
    CHECK(getrandom(bytes, sizeof bytes, 0) == sizeof bytes);
    CHECK(getentropy(bytes, sizeof bytes) == 0);
    CHECK(rand() >= 0 && random() >= 0);
    CHECK(errno == EDOM);
    // The vDSO's function of the same name would return the error instead.
    CHECK(clock_gettime(12345, &precise) == -1 && errno == EINVAL);
}

int main(void) {
    NAME(mutex), NAME(cond), NAME(sem), NAME(outer), NAME(inner), NAME(signal_cond), NAME(run_outer), NAME(run_inner);
    name_value(1, "1");
    printing = 1;
    use_time_and_randomness();
    use_threads();
    use_other_locks();
    CHECK(pthread_once(&outer, run_outer) == 0 && pthread_once(&outer, run_outer) == 0 && runs == 1);
    printing = 0;
    return 0;
}
