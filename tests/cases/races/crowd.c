// Many more threads than cores, all alive at once.
// varies
// also: --order access | --cores 1 | --cores 8
#include "case.h"

static volatile u64 word;
static u64 steps;
static pthread_barrier_t all_alive;

static u64 work(long id) {
  pthread_barrier_wait(&all_alive);
  for (long i = 0; i < 100; i++) word = mix(word, id), __sync_fetch_and_add(&steps, 1);
  return word;
}

int main(void) {
  pthread_t threads[150];
  u64 seen = 0;
  pthread_barrier_init(&all_alive, NULL, COUNT(threads));
  for (int i = 0; i < COUNT(threads); i++) threads[i] = spawn(work, i);
  for (int i = 0; i < COUNT(threads); i++) seen = mix(seen, join(threads[i]));
  CHECK(steps == 100 * COUNT(threads));
  printf("%lx\n", seen);
}
