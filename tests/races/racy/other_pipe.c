// One pipe says nothing about another.
#include "../pair.h"

static int one[2], other[2];
int value;

APART static void sender(void) {
  value = 1;  // RACE a
  send_word(one[1], 1);
}

APART static void receiver(void) {
  send_word(other[1], 1), receive_word(other[0]);
  value = 2;  // RACE a
}

int main(void) {
  CHECK(pipe(one) == 0 && pipe(other) == 0);
  in_turn(sender, receiver);
}
