// A reader sees half of a swap. A shell script starts the test.
// kind: atomicity
// threads: 3
// started-by: shell
#include "bug.h"

static volatile int left = 1, right = 2;

static void *swap(void *unused) {
  int old = left;
  left = right;
  right = old;
  return unused;
}

static void *check(void *unused) {
  work(100000);
  assert(left + right == 3);
  return unused;
}

int main(void) { run_both(swap, check); }
