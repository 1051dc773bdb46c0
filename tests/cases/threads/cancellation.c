// Cancellation unwinds through a blocked read, a condition wait, a sleep and a loop without system calls.
// flags: -fexceptions -fasynchronous-unwind-tables
// also: --chaos
#include "case.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static volatile u64 started, cleaned, progress;
static int channel[2];

static void clean(void *) { cleaned++; }

static void compute(void) {
  pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
  for (started++;;) progress++;
}

static void (*volatile may_unwind)(void) = compute;

static u64 wait_for_ever(long kind) {
  pthread_cleanup_push(clean, NULL);
  if (kind == 3) may_unwind();
  started++;
  if (kind == 0) receive_word(channel[0]);
  if (kind == 1)
    for (pthread_mutex_lock(&mutex);;) pthread_cond_wait(&never, &mutex);
  if (kind == 2) sleep(1000);
  pthread_cleanup_pop(0);
  return 0;
}

int main(void) {
  CHECK(pipe(channel) == 0);
  for (u64 kind = 0; kind < 4; kind++) {
    pthread_t thread = spawn(wait_for_ever, kind);
    AWAIT(started > kind);
    CHECK(pthread_cancel(thread) == 0 && join(thread) == (u64)PTHREAD_CANCELED && cleaned == kind + 1);
  }
  printf("%lu\n", progress);
}
