// Branches, indirect calls and returns go one way until their code is hot, and then another.
// same-as-native
// also: --cores 1
#include "machine.h"

enum { WARM = 20000 };

// `skipping` adds rdi to its return address, and the carry flag is live across its return.
u64 call_skipping(u64 distance, u64 value);
ASSEMBLY("call_skipping: mov rax, rsi; call skipping; adc rax, 7; adc rax, 1; ret\n"
         "skipping: add [rsp], rdi; bt rsi, 0; ret");

static __attribute__((noipa)) u64 triple(u64 value) { return 3 * value; }
static __attribute__((noipa)) u64 flip(u64 value) { return ~value; }
static __attribute__((noipa)) u64 short_loop(u64 hash, long rounds) {
  for (long i = 0; i < rounds; i++) hash = mix(hash, i);
  return hash;
}

static u64 work(long id) {
  u64 (*volatile target)(u64) = triple, hash = id;
  for (long i = 0; i < 3 * WARM; i++) {
    int surprise = i > WARM && (i > 2 * WARM || hash % 5 == 0);
    if (surprise) target = hash & 64 ? flip : triple;
    hash = short_loop(target(hash), surprise ? hash % 7 : 3);
    u64 small = hash >> 8;
    CHECK(call_skipping(surprise ? 4 : 0, small) == small + small % 2 + (surprise ? 1 : 8));
  }
  return hash;
}

int main(void) {
  say("%lx\n", work(0));
  say("%lx\n", race(2, work));
}
