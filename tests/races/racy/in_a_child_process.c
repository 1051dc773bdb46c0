// The race is in a forked process.
#include "../pair.h"

int value;

APART static void set(void) { value = 1; }  // RACE a

int main(void) {
  pid_t child = checked_fork();
  if (child) return status_of(child);
  in_turn(set, set);
}
