// Code gets hot on private pages, and is then pointed at shared words, at neighbours and across a page's end.
// also: --order owner | --cores 8
#include "case.h"

static char *shared;

static __attribute__((noipa)) u64 churn(char *base, long stride, long steps) {
  u64 hash = 0;
  for (long i = 0; i < steps; i++) {
    char *at = base + i % 4 * stride;
    WORD(at + 8) = hash = mix(hash, WORD(at));
    if (hash % 64 == 0) WORD(at) = i;
  }
  return hash;
}

static u64 work(long id) {
  u64 hash = churn(map_pages(2), 16, 20000);
  for (long i = 0; racing(i, 16); i++) {
    hash = mix(hash, churn(shared + 16 * id, 64, 1500));
    hash = mix(hash, churn(shared + PAGE - 12 + 8 * (id % 2), 8, 1500));
    hash = mix(hash, churn(shared + (id + i) % 2 * PAGE, 1000, 1500));
  }
  return hash;
}

int main(void) {
  fill_with_noise(shared = map_pages(3), 3 * PAGE);
  printf("%lx\n", race(3, work));
}
