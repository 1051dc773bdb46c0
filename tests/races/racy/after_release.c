// A release store publishes only what came before it.
// also: -O0
#include "../pair.h"

#include <stdatomic.h>

static atomic_int ready;
volatile int early, late;

APART static void writer(void) {
  early = 1;
  atomic_store_explicit(&ready, 1, memory_order_release);
  late = 1;  // RACE a
}

APART static void reader(void) {
  CHECK(atomic_load_explicit(&ready, memory_order_acquire));
  say("%d\n", early);
  say("%d\n", late);  // RACE a
}

int main(void) { in_turn(writer, reader); }
