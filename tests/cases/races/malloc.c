// Blocks are freed by other threads than allocated them, so their addresses depend on races inside malloc.
// varies
// also: --order owner | --order access
#include "case.h"

static u64 *shelves[16];

static u64 work(long id) {
  u64 random = id, addresses = 0;
  for (long i = 0; racing(i, 3000); i++) {
    random = mix(random, i);
    u64 *block = malloc(i % 500 ? random % 2000 + 8 : 1 << 20);
    *block = ~(u64)block;
    addresses = mix(addresses, (u64)block);
    block = __atomic_exchange_n(&shelves[random >> 60], block, __ATOMIC_SEQ_CST);
    CHECK(!block || *block == ~(u64)block);
    free(block);
  }
  return addresses;
}

int main(void) { printf("%lx\n", race(4, work)); }
