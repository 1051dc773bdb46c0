// The first thread's stack grows on demand up to its limit, where no handler can run.
// exit: 139
// expect: ^512 0x
#include "case.h"
#include <sys/resource.h>

static u64 descend(u64 depth) {
  volatile char frame[PAGE];
  frame[0] = depth;
  if (depth % 16 == 0) say("%lu %p\n", depth, frame);
  return depth == -1ul ? 0 : descend(depth + 1) + frame[0];
}

static void unreachable(int) { CHECK(!"a handler without a stack"); }

int main(void) {
  struct rlimit limit;
  CHECK(getrlimit(RLIMIT_STACK, &limit) == 0);
  limit.rlim_cur = 4 << 20;
  CHECK(setrlimit(RLIMIT_STACK, &limit) == 0);
  signal(SIGSEGV, unreachable);
  return descend(0);
}
