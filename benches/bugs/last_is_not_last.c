// The last of 64 threads to be started assumes that the first has registered.
// kind: order
// threads: 65
#include "bug.h"

enum { THREADS = 64 };
static atomic_int registered[THREADS];

static void *member(void *index) {
  registered[(long)index] = 1;
  if ((long)index == THREADS - 1) assert(registered[0]);
  return NULL;
}

int main(void) { run_many(member, THREADS); }
