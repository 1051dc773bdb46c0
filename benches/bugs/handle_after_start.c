// A thread uses a handle that its creator stores only after starting it.
// kind: order
// threads: 2
#include "bug.h"

static const char *volatile name;

static void *greet(void *unused) {
  work(3000000);
  assert(name != NULL);
  return unused;
}

int main(void) {
  pthread_t thread = start(greet, 0);
  name = "worker";
  join(thread);
}
