// Ids are drawn without a lock, so two of a hundred threads can get the same.
// kind: atomicity
// threads: 101
#include "bug.h"

enum { THREADS = 100 };
static volatile int next_id;
static atomic_int owners[THREADS];

static void *enrol(void *unused) {
  int id = next_id;
  next_id = id + 1;
  assert(owners[id]++ == 0);
  return unused;
}

int main(void) { run_many(enrol, THREADS); }
