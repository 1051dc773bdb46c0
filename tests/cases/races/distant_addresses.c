// Addresses 4 GiB apart share their low bits, and so perhaps a shadow entry; one instruction may need both.
// varies
// also: --order owner | --order access
#include "case.h"

static char *words[2];

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 8000); i++) {
    char *to = words[id], *from = words[!id];
    seen = mix(seen, WORD(words[i % 2]) += id + 1);
    asm volatile("movsq" : "+D"(to), "+S"(from) : : "memory");
    WORD(words[id] + 8) += id + 1;
  }
  CHECK(WORD(words[id] + 8) == 8000ul * (id + 1));
  return seen;
}

int main(void) {
  words[0] = map((1 << 20) + 1, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, -1), words[1] = words[0] + (1ul << 32);
  for (int i = 0; i < 2; i++) CHECK(mprotect(words[i], PAGE, READ_WRITE) == 0);
  printf("%lx\n", race(2, work));
}
