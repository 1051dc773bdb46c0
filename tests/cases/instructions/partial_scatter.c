// A scatter stores its first lanes and then faults, alone and while another thread watches those lanes.
// needs: avx512f
// record: --cpu native
// also: --order access | --order relaxed
#include "machine.h"

// Stores the eight words at rdx to rdi, at the offsets at rsi.
void scatter_low(char *, const long *, const u64 *), scatter_high(char *, const long *, const u64 *);
#define SCATTER(name, indices) \
  ASSEMBLY(name ": vmovups " indices ", [rsi]; vmovups zmm0, [rdx]; kxnorw k1, k1, k1\n" \
                "vpscatterqq [rdi + " indices "]{k1}, zmm0; ret")
SCATTER("scatter_low", "zmm3");
SCATTER("scatter_high", "zmm19");

static char *pages;
static volatile int done;

static u64 scatter(int rounds) {
  static const long offsets[] = {0, 72, 16, 300, 512, 40, 800, PAGE};
  u64 values[8];
  for (volatile int i = 0; i < rounds; i++) {
    fill_with_noise(values, sizeof values);
    CHECK_FAULTS((i % 2 ? scatter_high : scatter_low)(pages, offsets, values), SIGSEGV, SEGV_ACCERR);
    for (int lane = 0; lane < 7; lane++) CHECK(WORD(pages + offsets[lane]) == values[lane]);
  }
  return hash_bytes(pages, PAGE);
}

static u64 watch(long) {
  u64 seen = 0;
  for (long i = 1; !done; i++) {
    seen = mix(seen, WORD(pages + 72));
    if (i % 256 == 0) sched_yield();
  }
  return seen;
}

int main(void) {
  pages = map_pages(2);
  CHECK(mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
  say("%lx\n", scatter(2));
  pthread_t watcher = spawn(watch, 0);
  say("%lx\n", scatter(50));
  done = 1;
  say("%lx\n", join(watcher));
}
