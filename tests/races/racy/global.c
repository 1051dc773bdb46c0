// A write and a read of a global.
// also: -O0 | -static | -no-pie | -flto | -gdwarf-4
#include "../pair.h"

int value;

APART static void writer(void) { value = 1; }               // RACE a
APART static void reader(void) { say("%d\n", value); }      // RACE a

int main(void) { in_turn(writer, reader); }
