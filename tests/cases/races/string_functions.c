// Races inside libc's memcpy, memmove, memset and strnlen.
// varies
// flags: -fno-builtin
// also: --order owner | --order access | --granularity line | --cpu native
#include "case.h"

static char buffer[3 * PAGE];

static u64 work(long id) {
  u64 random = id, seen = 0;
  for (long i = 0; racing(i, 2000); i++) {
    random = mix(random, i);
    char *to = buffer + random % PAGE, *from = buffer + (random >> 16) % PAGE;
    size_t size = (random >> 32) % (i % 16 ? 200 : 5000);
    if (i % 3 == 0) memset(to, (int)seen, size);
    if (i % 3 == 1) memmove(to, from, size);
    if (i % 3 == 2) seen = mix(seen, strnlen(to, size) + *from);
  }
  return seen;
}

int main(void) {
  u64 seen = race(3, work);
  printf("%lx %lx\n", seen, hash_bytes(buffer, sizeof buffer));
}
