// A queue without locks, whose atomic variables have no fixed address.
// also: -O0 | -O1
#include "../pair.h"

#include <stdatomic.h>

static struct { atomic_long head, tail; long items[8]; } *ring;

static void produce(void) {
  for (long i = 0; i < 200; i++) {
    AWAIT(i - atomic_load_explicit(&ring->head, memory_order_acquire) < 8);
    ring->items[i % 8] = i;
    atomic_store_explicit(&ring->tail, i + 1, memory_order_release);
  }
}

static void consume(void) {
  for (long i = 0; i < 200; i++) {
    AWAIT(atomic_load_explicit(&ring->tail, memory_order_acquire) > i);
    CHECK(ring->items[i % 8] == i);
    atomic_store_explicit(&ring->head, i + 1, memory_order_release);
  }
}

int main(void) {
  ring = calloc(1, sizeof *ring);
  together(produce, consume);
}
