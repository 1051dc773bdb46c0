// A requeue wakes some waiters and moves others to a second word.
#include "futex.h"

static volatile int from, to;
static u64 woken;

static u64 wait_once(long) {
  CHECK(futex(&from, FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0) == 0);
  return __sync_fetch_and_add(&woken, 1);
}

int main(void) {
  pthread_t threads[4];
  for (int i = 0; i < 4; i++) threads[i] = spawn(wait_once, 0);
  await_waiters(&from, 4);
  CHECK_FAILS(futex(&from, FUTEX_CMP_REQUEUE_PRIVATE, 1, 2, &to, 99), EAGAIN);
  CHECK(futex(&from, FUTEX_CMP_REQUEUE_PRIVATE, 1, 2, &to, 0) == 3);
  CHECK(futex(&from, FUTEX_REQUEUE_PRIVATE, 0, 5, &to, 0) == 1);
  CHECK(futex(&from, FUTEX_WAKE_PRIVATE, INT_MAX, 0, NULL, 0) == 0);
  CHECK(futex(&to, FUTEX_WAKE_PRIVATE, INT_MAX, 0, NULL, 0) == 3);
  for (int i = 0; i < 4; i++) printf("%lu\n", join(threads[i]));
}
