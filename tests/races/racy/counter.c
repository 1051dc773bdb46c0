// Many increments on one line make one race.
// also: -O0
#include "../pair.h"

static volatile long counter;

static u64 count(long id) {
  for (int i = 0; i < 20000; i++) counter++;  // RACE a
  return id;
}

int main(void) { race(4, count); }
