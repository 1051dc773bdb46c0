// An assignment that the compiler turns into `rep movs`.
#include "../pair.h"

struct { long items[100]; } table, fresh;

APART static void replace(void) { table = fresh; }                  // RACE a
APART static void look(void) { say("%ld\n", table.items[70]); }     // RACE a

int main(void) { in_turn(replace, look); }
