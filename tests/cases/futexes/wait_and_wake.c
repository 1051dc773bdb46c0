// A wake reports how many it woke; a wait fails on a changed value, a bad address or a time-out.
// also: --cores 1
#include "futex.h"

static volatile int word;
static u64 woken;

static u64 wait_once(long) {
  CHECK(futex(&word, FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0) == 0);
  return __sync_fetch_and_add(&woken, 1);
}

int main(void) {
  CHECK_FAILS(futex(&word, FUTEX_WAIT_PRIVATE, 1, 0, NULL, 0), EAGAIN);
  CHECK_FAILS(futex(NULL, FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0), EFAULT);
  CHECK_FAILS(futex((int *)((char *)&word + 1), FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0), EINVAL);
  CHECK_FAILS(futex(&word, FUTEX_WAIT_PRIVATE, 0, (long)&(struct timespec){0, 100000}, NULL, 0), ETIMEDOUT);
  CHECK_FAILS(futex(&word, FUTEX_WAIT_PRIVATE, 0, (long)&(struct timespec){0, -1}, NULL, 0), EINVAL);
  CHECK(futex(&word, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0) == 0);
  pthread_t threads[] = {spawn(wait_once, 0), spawn(wait_once, 0), spawn(wait_once, 0)};
  await_waiters(&word, 3);
  CHECK(futex(&word, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0) == 1);
  CHECK(futex(&word, FUTEX_WAKE_PRIVATE, INT_MAX, 0, NULL, 0) == 2);
  for (int i = 0; i < 3; i++) printf("%lu\n", join(threads[i]));
}
