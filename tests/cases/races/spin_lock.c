// Threads spin without a system call, so one that waits for a slot must get it by preemption.
// varies
// also: --order owner | --order access | --cores 1 | --cores 8 | --chaos
#include "case.h"

static volatile int arrived, lock;
static u64 guarded, order;

static u64 work(long id) {
  u64 spins = 0;
  __sync_fetch_and_add(&arrived, 1);
  while (arrived < 4) spins++;
  for (int i = 0; i < 2000; i++) {
    while (__sync_lock_test_and_set(&lock, 1))
      while (lock) __builtin_ia32_pause(), spins++;
    guarded++, order = mix(order, id);
    __sync_lock_release(&lock);
  }
  return spins;
}

int main(void) {
  u64 spins = race(4, work);
  CHECK(guarded == 8000);
  printf("%lx %lx\n", spins, order);
}
