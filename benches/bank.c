// The Bank benchmark of the OREO thesis: threads move money among ten accounts without a lock.
// Arguments: threads, and transfers in all.

#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { ACCOUNTS = 10, MAX_THREADS = 64 };

static volatile long balances[ACCOUNTS];
static long threads, transfers, arrived;

static void *teller(void *id) {
  uint64_t random = (uintptr_t)id;
  __atomic_add_fetch(&arrived, 1, __ATOMIC_SEQ_CST);
  while (__atomic_load_n(&arrived, __ATOMIC_SEQ_CST) < threads) sched_yield();
  for (long left = transfers / threads; left > 0; left--) {
    random = random * 6364136223846793005 + 1442695040888963407;
    long amount = random >> 58;
    balances[(random >> 24) % ACCOUNTS] -= amount;
    balances[(random >> 40) % ACCOUNTS] += amount;
  }
  return NULL;
}

int main(int argc, char **argv) {
  if (argc != 3 || (threads = atol(argv[1])) < 1 || threads > MAX_THREADS) {
    fprintf(stderr, "usage: bank THREADS TRANSFERS, with 1 to %d threads\n", MAX_THREADS);
    return 2;
  }
  transfers = atol(argv[2]);
  pthread_t tellers[MAX_THREADS];
  for (intptr_t i = 0; i < threads; i++) pthread_create(&tellers[i], NULL, teller, (void *)i);
  for (long i = 0; i < threads; i++) pthread_join(tellers[i], NULL);
  for (int i = 0; i < ACCOUNTS; i++) printf("%ld\n", balances[i]);
  return 0;
}
