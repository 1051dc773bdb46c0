// Replay recomputes output: 16 MB of noise needs only a small trace.
// max-trace-mb: 6
#include "case.h"

int main(void) {
  static u64 block[1 << 15];
  u64 state = noise();
  for (int round = 0; round < 64; round++) {
    for (long i = 0; i < COUNT(block); i++) block[i] = state = mix(state, i);
    CHECK(fwrite(block, sizeof block, 1, stdout) == 1);
  }
}
