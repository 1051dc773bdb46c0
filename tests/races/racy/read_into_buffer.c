// The kernel writes for the caller of `read`.
#include "../pair.h"

static int ends[2];
u64 word;

APART static void receive(void) { CHECK(read(ends[0], &word, 8) == 8); }  // RACE a
APART static void look(void) { say("%lu\n", word); }                      // RACE a

int main(void) {
  CHECK(pipe(ends) == 0);
  send_word(ends[1], 1);
  in_turn(receive, look);
}
