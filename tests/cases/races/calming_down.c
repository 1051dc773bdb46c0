// A location is contended, then private for long, then contended again, so it changes between both kinds of order.
// varies
// max-trace-mb: 8
// record: --cores 2
#include "case.h"

static volatile u64 word;
static pthread_barrier_t phase;

static u64 work(long id) {
  for (int round = 0; round < 4; round++) {
    for (long i = 0; racing(i, 5000); i++) word = mix(word, id);
    pthread_barrier_wait(&phase);
    if (id == round % 2) {
      u64 before = word;
      for (long i = 0; i < 1000000; i++) word++;
      CHECK(word == before + 1000000);
    }
    pthread_barrier_wait(&phase);
  }
  return word;
}

int main(void) {
  pthread_barrier_init(&phase, NULL, 2);
  printf("%lx\n", race(2, work));
}
