// The last user frees the block.
#include "../pair.h"

static struct { int users; long parts[3]; } *shared;

static u64 work(long id) {
  shared->parts[id] = id;
  if (__atomic_sub_fetch(&shared->users, 1, __ATOMIC_ACQ_REL) == 0) free(shared);
  return 0;
}

int main(void) {
  shared = calloc(1, sizeof *shared);
  shared->users = 3;
  race(3, work);
}
