// AddressSanitizer's report replays.
// flags: -O1 -fsanitize=address
// exit: 1
// expect-stderr: heap-use-after-free
#include "case.h"

static u64 release(long block) { return free((void *)block), 0; }

int main(void) {
  char *block = malloc(8);
  say("%p\n", block);
  join(spawn(release, (long)block));
  return WORD(block);
}
