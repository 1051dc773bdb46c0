// Two threads copy two buffers onto each other with rep movs, in opposite directions.
// varies
// also: --order owner | --order access
#include "case.h"

static u64 buffers[2][700];

static u64 work(long id) {
  u64 seen = id;
  for (long i = 0; racing(i, 200); i++) {
    u64 *to = buffers[id] + id * 699, *from = buffers[!id] + id * 699, count = 700;
    WORD(&buffers[!id][i * 3]) = seen;
    asm volatile("test %3, %3; jz 1f; std; 1: rep movsq; cld" : "+D"(to), "+S"(from), "+c"(count) : "r"(id) : "memory");
    CHECK(count == 0);
    seen = mix(seen, WORD(&buffers[id][seen % 700]));
  }
  return seen;
}

int main(void) {
  u64 seen = race(2, work);
  printf("%lx %lx\n", seen, hash_bytes(buffers, sizeof buffers));
}
