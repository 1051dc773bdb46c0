// An increment without a lock prefix races with one that has it.
#include "../pair.h"

long total;

APART static void atomic(void) { __atomic_fetch_add(&total, 2, __ATOMIC_SEQ_CST); }  // RACE a
APART static void plain(void) { total += 2; }                                        // RACE a

int main(void) { in_turn(atomic, plain); }
