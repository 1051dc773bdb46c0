// A container's accesses are charged to the line that uses it.
#include "../pair.h"

#include <vector>

static std::vector<int> items(4);

APART static void change() { items.at(2) = 1; }             // RACE a
APART static void look() { say("%d\n", items.at(2)); }      // RACE a

int main() { in_turn(change, look); }
