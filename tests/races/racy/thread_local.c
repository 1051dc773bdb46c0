// So is a thread-local one.
#include "../pair.h"

static __thread volatile int own;
static volatile int *lent;

APART static void borrower(void) { *lent = 1; }  // RACE a
APART static void owner(void) { own = 2; }       // RACE a

int main(void) {
  lent = &own;
  in_turn(borrower, owner);
}
