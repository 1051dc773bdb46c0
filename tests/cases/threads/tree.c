// Threads race to create each other and reuse each other's stacks; each keeps its id in a replay.
// varies
// flags: -O0
#include "case.h"

static u64 started;

static u64 branch(long depth) {
  u64 hash = mix(__sync_fetch_and_add(&started, 1), gettid() + pthread_self());
  pthread_t children[3];
  for (int i = 0; depth && i < 3; i++) children[i] = spawn(branch, depth - 1);
  for (int i = 0; depth && i < 3; i++) hash = mix(hash, join(children[i]));
  return hash;
}

int main(void) {
  printf("%lx\n", branch(3));
  CHECK(started == 40);
}
