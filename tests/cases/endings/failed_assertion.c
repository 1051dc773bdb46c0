// An assertion fails in a second thread, and its message replays on standard error.
// exit: 134
// expect-stderr: Assertion `value == 0' failed
#include "case.h"
#include <assert.h>

static u64 fail(long value) {
  say("%lx\n", value);
  assert(value == 0);
  return 0;
}

int main(void) { join(spawn(fail, noise() | 1)); }
