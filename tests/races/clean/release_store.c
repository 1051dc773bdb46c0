// An atomic member of a global structure publishes data with a plain `mov`.
// also: -O0 | -gdwarf-4
#include "../pair.h"

#include <stdatomic.h>

struct { long data; atomic_int ready; } slots[3];

static void writer(void) {
  slots[2].data = 1;
  atomic_store_explicit(&slots[2].ready, 1, memory_order_release);
}

static void reader(void) {
  AWAIT(atomic_load_explicit(&slots[2].ready, memory_order_acquire));
  CHECK(slots[2].data == 1);
}

int main(void) { together(writer, reader); }
