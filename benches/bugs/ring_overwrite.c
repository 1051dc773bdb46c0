// A ring's consumer frees a cell before reading it, and the producer laps it.
// kind: lock-free
// threads: 3
#include "bug.h"

enum { CELLS = 8, ITEMS = 9 };
static volatile int cells[CELLS];
static atomic_int head, tail;

static void *producer(void *unused) {
  for (int item = 0; item < ITEMS; item++) {
    while (head - tail == CELLS) sched_yield();
    cells[item % CELLS] = item;
    head++;
  }
  return unused;
}

static void *consumer(void *unused) {
  for (int item = 0; item < ITEMS; item++) {
    while (head == tail) sched_yield();
    tail++;
    assert(cells[item % CELLS] == item);
  }
  return unused;
}

int main(void) { run_both(producer, consumer); }
