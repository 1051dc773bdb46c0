// The locks inside stdio and malloc order nothing for the program.
// also: -static
#include "../pair.h"

int value;

APART static void busy(void) {
  void *volatile block = malloc(100000);
  printf("%p\n", block), fflush(stdout);
  free(block);
}

APART static void first(void) {
  value = 1;  // RACE a
  busy();
}

APART static void second(void) {
  busy();
  value = 2;  // RACE a
}

int main(void) { in_turn(first, second); }
