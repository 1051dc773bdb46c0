// Threads write alternate bytes, and a string ends next to a byte that changes.
#include "../pair.h"

char bytes[64];
struct { char text[6], other; } record = {"hello", 0};

static void fill(int first) {
  for (int i = first; i < 64; i += 2) ((volatile char *)bytes)[i] = 1;
}

static void even(void) { fill(0), record.other = 1; }
static void odd(void) { fill(1), say("%zu\n", strlen(record.text)); }

int main(void) { in_turn(even, odd); }
