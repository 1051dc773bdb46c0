// Tellers move money between accounts without a lock. Transfers should leave the total alone, and do not.

#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { ACCOUNTS = 4, TELLERS = 3, TRANSFERS = 500000, OPENING_BALANCE = 1000 };

static volatile long balances[ACCOUNTS];
static pthread_barrier_t opening_time;

static void transfer(int from, int to, long amount) {
  long balance = balances[from];
  if (balance < amount) return;
  // Time passes, as it would while the transfer is checked and logged.
  for (volatile int step = 0; step < 10; step++) continue;
  // The bug: another teller may have changed the balance since it was read, and this overwrites that change.
  balances[from] = balance - amount;
  balances[to] += amount;
}

static void *teller(void *id) {
  unsigned seed = (uintptr_t)id;
  pthread_barrier_wait(&opening_time);
  for (int i = 0; i < TRANSFERS; i++) {
    int from = rand_r(&seed) % ACCOUNTS, to = rand_r(&seed) % ACCOUNTS;
    transfer(from, to, rand_r(&seed) % 100);
  }
  return NULL;
}

int main(void) {
  pthread_t tellers[TELLERS];
  for (int i = 0; i < ACCOUNTS; i++) balances[i] = OPENING_BALANCE;
  pthread_barrier_init(&opening_time, NULL, TELLERS);
  for (intptr_t i = 0; i < TELLERS; i++) pthread_create(&tellers[i], NULL, teller, (void *)i);
  for (int i = 0; i < TELLERS; i++) pthread_join(tellers[i], NULL);

  long total = 0;
  for (int i = 0; i < ACCOUNTS; i++) {
    printf("account %d holds %ld\n", i, balances[i]);
    total += balances[i];
  }
  printf("the bank opened with %d and closes with %ld\n", ACCOUNTS * OPENING_BALANCE, total);
  return 0;
}
