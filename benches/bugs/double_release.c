// The count is decremented and tested in two steps, so two of 40 owners can both free.
// kind: use after free
// threads: 41
#include "bug.h"

enum { OWNERS = 40 };
static atomic_int owners = OWNERS;
static void *buffer;

static void *release(void *unused) {
  owners--;
  if (owners == 0) free(buffer);
  return unused;
}

int main(void) {
  buffer = malloc(4096);
  run_many(release, OWNERS);
}
