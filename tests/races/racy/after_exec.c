// The race is in a program that another has started.
#include "../pair.h"

int value;

APART static void set(void) { value = 1; }  // RACE a

int main(int count, char **words) {
  if (count == 1) return execl(words[0], words[0], "again", NULL);
  in_turn(set, set);
}
