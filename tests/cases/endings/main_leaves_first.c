// After pthread_exit in main the process lives on, and another thread can join the first.
// expect: ^joined \w+\nlast \w+$
#include "case.h"

static u64 value;

static u64 last(long) { return printf("last %lx\n", noise()); }

static u64 outlive(long first) {
  CHECK(join(first) == value);
  printf("joined %lx\n", value);
  return spawn(last, 0);
}

int main(void) {
  value = noise();
  spawn(outlive, pthread_self());
  pthread_exit((void *)value);
}
