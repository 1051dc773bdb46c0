// Freeing a block counts as writing it.
// also: -static
#include "../pair.h"

static long *block;

APART static void use(void) { block[3] = 1; }  // RACE a
APART static void drop(void) { free(block); }  // RACE a

int main(void) {
  block = malloc(64);
  in_turn(use, drop);
}
