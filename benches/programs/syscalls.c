// Cheap system calls and clock reads in two threads. Argument: rounds.
#include "bench.h"

static long rounds;

static void *work(void *unused) {
  int channel[2];
  char message[64] = "";
  struct timespec now;
  CHECK(pipe(channel) == 0);
  for (long i = 0; i < rounds; i++) {
    CHECK(write(channel[1], message, 64) == 64 && read(channel[0], message, 64) == 64);
    clock_gettime(CLOCK_MONOTONIC, &now);
  }
  return unused;
}

int main(int argc, char **argv) {
  rounds = argument_or(argc, argv, 1, 400000);
  printf("%lx\n", run_threads(2, work));
}
