// Threads keep to alternate rows that end inside pages, so borders are drawn. Now and then one strays across.
// varies
// also: --order owner | --cores 8
#include "case.h"

enum { THREADS = 2, ROWS = 24, COLUMNS = 700, ROUNDS = 150 };
static volatile u64 matrix[ROWS][COLUMNS];

static u64 work(long id) {
  u64 seen = id;
  for (long round = 0; round < ROUNDS; round++) {
    for (long row = id; row < ROWS; row += THREADS)
      for (long column = round; column < COLUMNS; column++) matrix[row][column] += column;
    racing(round, ROUNDS);
    if (round % 16 == 15) {
      volatile u64 *stray = &matrix[seen % (ROWS / THREADS) * THREADS + !id][COLUMNS - 1 - round % 3];
      seen = mix(seen, *stray);
      *stray = seen;
    }
  }
  return seen;
}

int main(void) {
  u64 seen = race(THREADS, work);
  printf("%lx %lx\n", seen, hash_bytes(matrix, sizeof matrix));
}
