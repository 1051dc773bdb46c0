// The balance is checked and debited under two holds of the lock. Two of 48 threads share an account.
// kind: atomicity
// threads: 49
#include "bug.h"

enum { THREADS = 48 };
static struct account {
  pthread_mutex_t mutex;
  int balance;
} accounts[THREADS - 1];

static void *withdraw(void *index) {
  struct account *account = &accounts[(long)index == THREADS - 1 ? 17 : (long)index];
  int enough;
  LOCKED(&account->mutex, enough = account->balance >= 70);
  if (enough) LOCKED(&account->mutex, account->balance -= 70, assert(account->balance >= 0));
  return NULL;
}

int main(void) {
  for (int i = 0; i < THREADS - 1; i++) accounts[i] = (struct account){PTHREAD_MUTEX_INITIALIZER, 100};
  run_many(withdraw, THREADS);
}
