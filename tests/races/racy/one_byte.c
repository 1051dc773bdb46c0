// An unaligned word that shares one byte with another access.
#include "../pair.h"

static char bytes[32] __attribute__((aligned(8)));

APART static void wide(void) { WORD(bytes + 5) = 1; }  // RACE a

APART static void narrow(void) {
  ((volatile char *)bytes)[4] = 1;
  ((volatile char *)bytes)[13] = 1;
  ((volatile char *)bytes)[12] = 1;  // RACE a
}

int main(void) { in_turn(wide, narrow); }
