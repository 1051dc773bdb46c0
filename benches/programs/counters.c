// Threads add to randomly chosen tallies without a lock, so every access is contended.
// Arguments: threads, additions by each, tallies (64 if left out).
#include "bench.h"

static volatile uint64_t *tallies;
static long additions, tally_count;

static uint64_t add(long rank) {
  uint64_t state = rank, digest = 0, choices = tally_count;
  for (long left = additions; left > 0; left--) digest = digest_of(digest, tallies[draw(&state) * choices >> 32]++);
  return digest;
}

int main(int, char **words) {
  long team_size = next_number(&words);
  additions = next_number(&words);
  tally_count = words[1] ? next_number(&words) : 64;
  tallies = reserve(tally_count * sizeof *tallies);
  for (long i = 0; i < tally_count; i++) tallies[i] = 0;
  uint64_t digest = run_team(team_size, add), missing = team_size * additions;
  for (long i = 0; i < tally_count; i++) missing -= tallies[i];
  printf("digest %lx, %lu additions missing\n", digest, missing);
}
