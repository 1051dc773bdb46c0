// Randomness from the kernel, the devices, the auxiliary vector and libc's generators.
// varies
#include "case.h"
#include <sys/auxv.h>

static u64 draw(long) {
  u64 seen = 0;
  for (long i = 0; racing(i, 200); i++) seen = mix(seen, rand() + random());
  return seen;
}

int main(void) {
  static char large[300000];
  u64 entropy;
  CHECK(getentropy(&entropy, 8) == 0 && getrandom(large, sizeof large, 0) == sizeof large);
  srand(1);
  CHECK(rand() == 1804289383);
  printf("%lx %lx %lx\n", entropy, hash_bytes(large, sizeof large), receive_word(open("/dev/urandom", O_RDONLY)));
  printf("%lx %lx\n", WORD(getauxval(AT_RANDOM)), race(2, draw));
}
