// Cancels a thread inside a condition wait.

#include <pthread.h>

#include "markers.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;

static void unlock(void *argument) {
    CHECK(pthread_mutex_unlock(argument) == 0);
}

static void *wait_forever(void *argument) {
    pthread_mutex_lock(&mutex);
    pthread_cleanup_push(unlock, &mutex);
    // Takes effect at the next cancellation point, which is the wait.
    pthread_cancel(pthread_self());
    printing = 1;
    pthread_cond_wait(&cond, &mutex);
    pthread_cleanup_pop(0);
    return argument;
}

int main(void) {
    NAME(mutex), NAME(cond);
    pthread_t thread;
    void *result;
    CHECK(pthread_create(&thread, NULL, wait_forever, NULL) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
    CHECK(pthread_mutex_trylock(&mutex) == 0);
    return 0;
}
