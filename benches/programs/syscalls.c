// Each of two threads sends the time through a pipe of its own, and takes it out again. Argument: trips.
#include "bench.h"
#include <time.h>
#include <unistd.h>

static long trips;

static uint64_t echo(long) {
  int ends[2];
  if (pipe(ends)) err(1, "pipe");
  struct timespec packet[4] = {0};
  for (long left = trips; left > 0; left--) {
    clock_gettime(CLOCK_MONOTONIC, packet);
    if (write(ends[1], packet, sizeof packet) != sizeof packet) err(1, "write");
    if (read(ends[0], packet, sizeof packet) != sizeof packet) err(1, "read");
  }
  return packet->tv_nsec;
}

int main(int, char **words) {
  trips = next_number(&words);
  printf("digest %lx\n", run_team(2, echo));
}
