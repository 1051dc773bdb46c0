// fxsave and the xsave family round-trip the vector registers, and write no more than cpuid announces.
// needs: avx xsavec xsaveopt
// also: --cpu native | --order relaxed
#include "companion.h"
#include <cpuid.h>

#define ROUND_TRIP(save, restore, bytes)                                                     \
  do {                                                                                       \
    memset(area, 0, size), memset(out, 0, sizeof out);                                       \
    asm volatile("vmovdqu %1, %%ymm7; " save " (%2); vpxor %%ymm7, %%ymm7, %%ymm7; " restore \
                 " (%2);"                                                                    \
                 "vmovdqu %%ymm7, %0; vzeroupper"                                            \
                 : "=m"(out)                                                                 \
                 : "m"(in), "r"(area), "a"(COMPONENTS), "d"(0)                               \
                 : "xmm7", "memory");                                                        \
    CHECK(memcmp(in, out, bytes) == 0);                                                      \
  } while (0)

// x87, SSE, AVX and AVX-512, whether or not cpuid shows them, as the dynamic loader asks for them.
enum { COMPONENTS = 0xe7 };

static u64 check(long) {
  unsigned components, size, unused;
  __cpuid_count(0xd, 0, components, size, unused, unused);
  size = (size + 63) & -64;
  char *end = map_pages(5) + 4 * PAGE, *area = end - size, in[32], out[32];
  CHECK(mprotect(end, PAGE, PROT_NONE) == 0);
  fill_with_noise(in, sizeof in);
  ROUND_TRIP("fxsave64", "fxrstor64", 16);
  ROUND_TRIP("xsavec64", "xrstor64", 32);
  ROUND_TRIP("xsaveopt64", "xrstor64", 32);
  ROUND_TRIP("xsave64", "xrstor64", 32);
  CHECK((WORD(area + 512) & ~(u64)components) == 0);
  return hash_bytes(out, sizeof out);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
