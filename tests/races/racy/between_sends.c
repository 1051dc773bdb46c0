// Nor does a read from a pipe follow a later write.
#include "../pair.h"

static int ends[2];
int value;

APART static void sender(void) {
  send_word(ends[1], 1);
  value = 1;  // RACE a
  give_cue(1), await_cue(2);
  send_word(ends[1], 2);
}

APART static void receiver(void) {
  await_cue(1);
  receive_word(ends[0]);
  value = 2;  // RACE a
  give_cue(2);
}

int main(void) {
  CHECK(pipe(ends) == 0);
  together(sender, receiver);
}
