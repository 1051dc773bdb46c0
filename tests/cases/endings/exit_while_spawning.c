// The process ends while threads are being created.
// also: --cores 1 | --seed 1 | --chaos
#include "case.h"

static volatile u64 born;

static u64 multiply(long) {
  __sync_fetch_and_add(&born, 1);
  return pthread_detach(spawn(multiply, 0));
}

int main(void) {
  spawn(multiply, 0), spawn(multiply, 0);
  AWAIT(born > 20);
  say("%lu\n", born);
  _exit(0);
}
