// A volatile flag is no synchronisation.
#include "../pair.h"

static volatile int ready, value;

APART static void writer(void) {
  value = 1;  // RACE value
  ready = 1;  // RACE flag
}

APART static void reader(void) {
  AWAIT(ready);        // RACE flag
  say("%d\n", value);  // RACE value
}

int main(void) { in_turn(writer, reader); }
