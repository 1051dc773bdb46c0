// rep movs, stos and lods of every width: forwards, backwards, overlapping, unaligned, and with a count of zero.
// also: --order access | --order relaxed
#include "companion.h"

enum { SIZE = 4 * PAGE, MOVS = 0, STOS, LODS };
static char actual[SIZE], model[SIZE];

#define RUN(suffix, name)                                             \
  asm volatile("test %4, %4; jz 1f; std; 1: rep " name suffix "; cld" \
               : "+D"(to), "+S"(from), "+c"(left), "+a"(value)        \
               : "r"(backwards)                                       \
               : "memory", "cc")
#define RUN_KIND(suffix)   \
  ({                       \
    if (kind == MOVS)      \
      RUN(suffix, "movs"); \
    else if (kind == STOS) \
      RUN(suffix, "stos"); \
    else                   \
      RUN(suffix, "lods"); \
  })

static void compare(int kind, long width, long backwards, long count, long target, long source) {
  char *to = actual + target, *from = actual + source;
  u64 value = mix(count, target), wanted = value, left = count;
  if (width == 1) RUN_KIND("b");
  if (width == 2) RUN_KIND("w");
  if (width == 4) RUN_KIND("l");
  if (width == 8) RUN_KIND("q");
  for (long i = 0, step = backwards ? -width : width; i < count; i++) {
    if (kind == MOVS) memmove(model + target, model + source, width);
    if (kind == STOS) memcpy(model + target, &wanted, width);
    if (kind == LODS) wanted = width == 4 ? 0 : wanted, memcpy(&wanted, model + source, width);
    target += kind == LODS ? 0 : step, source += kind == STOS ? 0 : step;
  }
  CHECK(left == 0 && to == actual + target && from == actual + source && value == wanted);
  CHECK(memcmp(actual, model, SIZE) == 0);
}

static u64 check(long) {
  u64 random = noise();
  fill_with_noise(actual, SIZE);
  memcpy(model, actual, SIZE);
  for (int i = 0; i < 3 * 4 * 2 * 4; i++) {
    random = mix(random, i);
    long counts[] = {0, 1, random % 20, random % 800}, middle = SIZE / 2 + (random >> 16) % 64;
    long distance = random >> 63 ? (long)(random >> 24 & 15) - 8 : (long)(random >> 24 & 1023) - 512;
    compare(i % 3, 1 << (i / 3 % 4), i / 12 % 2, counts[i / 24], middle, middle + distance);
  }
  u64 none = 0;
  asm volatile("rep movsq" : "+c"(none) : "D"(0ul), "S"(-1ul) : "memory");
  return hash_bytes(actual, SIZE);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
