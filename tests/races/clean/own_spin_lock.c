// An exchange takes the lock, and a plain store gives it back.
// also: -s
#include "../pair.h"

static int lock;
long total;

static u64 work(long id) {
  for (long i = 0; racing(i, 1000); i++) {
    while (__atomic_exchange_n(&lock, 1, __ATOMIC_ACQUIRE)) AWAIT(!__atomic_load_n(&lock, __ATOMIC_RELAXED));
    total++;
    __atomic_store_n(&lock, 0, __ATOMIC_RELEASE);
  }
  return id;
}

int main(void) { race(3, work); }
