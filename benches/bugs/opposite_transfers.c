// Transfers lock their source first. Two of 30 go opposite ways between the same accounts.
// kind: lock order
// threads: 31
#include "bug.h"

enum { TRANSFERS = 30 };
static pthread_mutex_t accounts[TRANSFERS + 1];

static void *transfer(void *index) {
  long from = (long)index, to = from + 1;
  if (from == 25) from = 8, to = 7;
  LOCKED(&accounts[from], LOCKED(&accounts[to], work(10)));
  return NULL;
}

int main(void) { run_many(transfer, TRANSFERS); }
