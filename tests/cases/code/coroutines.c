// A coroutine on a heap stack is resumed by one thread after another.
// varies
#include "case.h"
#include <ucontext.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static ucontext_t caller, coroutine;
static volatile u64 resumer, resumed, order;

static void run(void) {
  for (u64 local = 1;; local++) {
    CHECK(++resumed == local);
    order = mix(order, resumer);
    swapcontext(&coroutine, &caller);
  }
}

static u64 work(long id) {
  for (long i = 0; racing(i, 100); i++) {
    pthread_mutex_lock(&mutex);
    resumer = id;
    swapcontext(&caller, &coroutine);
    pthread_mutex_unlock(&mutex);
  }
  return 0;
}

int main(void) {
  getcontext(&coroutine);
  coroutine.uc_stack = (stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16};
  makecontext(&coroutine, run, 0);
  race(3, work);
  CHECK(resumed == 300);
  printf("%lx\n", order);
}
