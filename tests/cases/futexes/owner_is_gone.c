// A priority-inheriting futex goes to its first waiter when it is unlocked or its owner ends, and later is nobody's.
// same-as-native
// also: --cores 1
#include "futex.h"

static volatile int word, may_end;

static long operate(int operation) { return futex(&word, operation | FUTEX_PRIVATE_FLAG, 0, 0, NULL, 0); }

static u64 own(long until_contended) {
  CHECK(operate(FUTEX_LOCK_PI) == 0 && (word & FUTEX_TID_MASK) == gettid());
  if (until_contended) AWAIT(word & FUTEX_WAITERS);
  usleep(20000);
  return 0;
}

static u64 take_over(long) {
  CHECK(operate(FUTEX_LOCK_PI) == 0);
  AWAIT(may_end);
  return operate(FUTEX_UNLOCK_PI);
}

static u64 look_at_first_thread(long) {
  void *head;
  size_t size;
  CHECK(syscall(SYS_get_robust_list, getpid(), &head, &size) == 0);
  return (u64)head;
}

int main(void) {
  join(spawn(own, 0));
  CHECK_FAILS(operate(FUTEX_LOCK_PI), ESRCH);
  CHECK_FAILS(operate(FUTEX_TRYLOCK_PI), ESRCH);
  word = FUTEX_TID_MASK;
  CHECK_FAILS(operate(FUTEX_LOCK_PI), ESRCH);

  word = 0;
  pthread_t thread = spawn(own, 1);
  AWAIT(word);
  CHECK(operate(FUTEX_LOCK_PI) == 0 && word & FUTEX_OWNER_DIED && (word & FUTEX_TID_MASK) == gettid());
  CHECK_FAILS(operate(FUTEX_LOCK_PI), EDEADLK);
  CHECK(operate(FUTEX_UNLOCK_PI) == 0 && word == 0);
  join(thread);

  word = gettid(), thread = spawn(take_over, 0);
  AWAIT(word & FUTEX_WAITERS);
  usleep(20000);
  CHECK(operate(FUTEX_UNLOCK_PI) == 0 && word & FUTEX_TID_MASK && (word & FUTEX_TID_MASK) != gettid());
  may_end = 1;
  CHECK(join(thread) == 0 && word == 0);
  CHECK(join(spawn(look_at_first_thread, 0)) == look_at_first_thread(0));
  puts("handed on");
}
