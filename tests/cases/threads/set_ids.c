// glibc makes every thread repeat a setuid call, by a signal of its own that also reaches blocked threads.
#include "case.h"

static int channel[2];
static volatile u64 progress, done;

static u64 block(long) { return receive_word(channel[0]); }

static u64 compute(long) {
  while (!done) progress++;
  return progress;
}

int main(void) {
  CHECK(pipe(channel) == 0);
  pthread_t blocked = spawn(block, 0), busy = spawn(compute, 0);
  CHECK(setgid(getgid()) == 0 && setuid(getuid()) == 0);
  send_word(channel[1], done = 1);
  CHECK(join(blocked) == 1);
  printf("%lu\n", join(busy));
}
