// The read comes first.
#include "../pair.h"

int value;

APART static void reader(void) { say("%d\n", value); }  // RACE a
APART static void writer(void) { value = 1; }           // RACE a

int main(void) { in_turn(reader, writer); }
