// The kernel prints a buffer that another thread keeps changing; replay must print the same mixture.
// varies
// expect: \A([a-z]{63}\n){200}\z
// also: --order owner | --order access
#include "case.h"

static volatile char line[64];
static volatile int done;

static u64 work(long id) {
  for (long i = 0; id && !done; i++) line[i % 63] = 'a' + i % 26;
  for (long i = 0; !id && racing(i, 200); i++) CHECK(write(STDOUT_FILENO, (char *)line, sizeof line) == sizeof line);
  return done = 1;
}

int main(void) {
  memset((char *)line, 'a', 63), line[63] = '\n';
  race(2, work);
}
