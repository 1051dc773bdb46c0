// What a finished thread held is given back: more threads come and go than could be alive at once.
#include "case.h"

static u64 total;

static u64 add(long amount) { return total += amount; }

int main(void) {
  u64 start = total = noise();
  for (int i = 1; i <= 1100; i++) CHECK(join(spawn(add, 1)) == start + i);
  printf("%lx\n", total);
}
