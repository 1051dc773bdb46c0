// memcpy and memset are charged to their callers, even those that jump to them.
// also: -O0 | -static | -D_FORTIFY_SOURCE=2
#include "../pair.h"

char buffer[300], copy[300];
size_t size = sizeof buffer;

APART static void fill(void) { memset(buffer, 1, size); }     // RACE a
APART static void take(void) { memcpy(copy, buffer, size); }  // RACE a

int main(void) { in_turn(fill, take); }
