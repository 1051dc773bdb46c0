// A block and a mapping that one thread gave up come back to another.
// also: -static
#include "../pair.h"

#include <malloc.h>

static void use(void) {
  for (size_t size = 16; size < 1 << 20; size *= 4) {
    volatile char *block = malloc(size);
    block[0] = block[size - 1] = 1;
    free((void *)block);
  }
  char *page = map_pages(1);
  WORD(page) = 1;
  munmap(page, PAGE);
}

int main(void) {
  mallopt(M_ARENA_MAX, 1);
  in_turn(use, use);
}
