// Says where a word lies and what it holds, then prints 16 MB that are computed from it.
// It also gives ditto something to warn of, twice.
#include "case.h"

static volatile u64 salt;

int main(void) {
  static u64 block[1 << 13];
  CHECK(syscall(9999) == -1 && syscall(9999) == -1);
  salt = noise();
  say("%lx holds %lx\n", (u64)&salt, salt);
  for (int round = 0; round < 256; round++) {
    for (long i = 0; i < COUNT(block); i++) block[i] = mix(salt, round * COUNT(block) + i);
    CHECK(fwrite(block, sizeof block, 1, stdout) == 1);
  }
}
