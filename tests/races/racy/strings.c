// So are the string functions.
#include "../pair.h"

char name[64] = "first", other[64] = "second";

APART static void change(void) { strcpy(name, other); }          // RACE a
APART static void measure(void) { say("%zu\n", strlen(name)); }  // RACE a

int main(void) { in_turn(change, measure); }
