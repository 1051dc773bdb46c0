// A large buffer passes between threads without an edge for every word.
// max-trace-mb: 4
// record: --cores 2
// also: --order owner
#include "case.h"

static u64 buffer[1 << 18];
static pthread_barrier_t turn;

static u64 work(long id) {
  for (int round = 0; round < 6; round++) {
    if (round % 2 == id)
      for (long i = 0; i < COUNT(buffer); i++) buffer[i] = mix(buffer[i], i);
    pthread_barrier_wait(&turn);
  }
  return 0;
}

int main(void) {
  u64 wanted = buffer[77] = noise();
  pthread_barrier_init(&turn, NULL, 2);
  race(2, work);
  for (int round = 0; round < 6; round++) wanted = mix(wanted, 77);
  CHECK(buffer[77] == wanted);
  printf("%lx\n", wanted);
}
