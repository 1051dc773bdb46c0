// FUTEX_WAKE_OP changes a word atomically, and wakes its waiters only if the old value compares as asked.
// varies
#include "futex.h"

static volatile int first, second;

static u64 wait_once(long) { return futex(&second, FUTEX_WAIT_PRIVATE, 0, 0, NULL, 0); }

static long add_and_wake_if(int amount, int old) {
  return futex(&first, FUTEX_WAKE_OP_PRIVATE, 1, 1, &second, FUTEX_OP(FUTEX_OP_ADD, amount, FUTEX_OP_CMP_EQ, old));
}

static u64 add(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 500); i++) seen = mix(seen, id ? __sync_fetch_and_add(&second, 1) : add_and_wake_if(1, 0));
  return seen;
}

int main(void) {
  pthread_t waiter = spawn(wait_once, 0);
  await_waiters(&second, 1);
  CHECK(add_and_wake_if(5, 1) == 0 && second == 5);
  CHECK(add_and_wake_if(2, 5) == 1 && second == 7 && join(waiter) == 0);
  printf("%lx\n", race(2, add));
  CHECK(second == 1007);
}
