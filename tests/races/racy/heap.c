// A member of a heap block.
// also: -static
#include "../pair.h"

static struct account { long number, balance; } *account;

APART static void deposit(void) { account->balance += 5; }  // RACE a
APART static void reset(void) { account->balance = 0; }     // RACE a

int main(void) {
  account = calloc(1, sizeof *account);
  in_turn(deposit, reset);
  free(account);
}
