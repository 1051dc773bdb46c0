// AddressSanitizer finds the one leak, and none in what running and blocked threads still hold.
// flags: -O1 -fsanitize=address
// env: ASAN_OPTIONS=symbolize=0
// exit: 1
// expect-stderr: 4321 byte\(s\) leaked in 1 allocation
// also: --cores 1 | --chaos
#include "case.h"
#include <sanitizer/lsan_interface.h>

static int ready;

static u64 keep(long spins) {
  char *block = malloc(100);
  __atomic_add_fetch(&ready, 1, __ATOMIC_SEQ_CST);
  for (;;) {
    if (!spins) pause();
    __asm__ volatile("" : "+r"(block));
  }
  return 0;
}

static u64 leak(long) { return *(volatile char *)malloc(4321) = 0; }

int main(void) {
  CHECK(strcmp(getenv("ASAN_OPTIONS"), "symbolize=0") == 0 && !getenv("LSAN_OPTIONS"));
  spawn(keep, 0), spawn(keep, 1);
  AWAIT(__atomic_load_n(&ready, __ATOMIC_SEQ_CST) == 2);
  CHECK(__lsan_do_recoverable_leak_check() == 0);
  join(spawn(leak, 0));
  say("%lx\n", noise());
}
