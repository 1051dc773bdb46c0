// Only the variable's type says that these loads and stores are atomic.
#include "../pair.h"

struct { long data; _Atomic int ready[2]; } slots[3];

static void writer(void) {
  slots[2].data = 1;
  __atomic_store_n(&slots[2].ready[1], 1, __ATOMIC_RELEASE);
}

static void reader(void) {
  AWAIT(slots[2].ready[1]);
  CHECK(slots[2].data == 1);
}

int main(void) { together(writer, reader); }
