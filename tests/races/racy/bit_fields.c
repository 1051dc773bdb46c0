// Adjacent bit fields are one location.
#include "../pair.h"

struct { unsigned low : 2, high : 2; } flags;

APART static void set_low(void) { flags.low = 1; }    // RACE a
APART static void set_high(void) { flags.high = 1; }  // RACE a

int main(void) { in_turn(set_low, set_high); }
