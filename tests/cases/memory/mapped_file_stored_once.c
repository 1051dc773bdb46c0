// A file that is mapped and read again and again is stored once, and of a vast one only what is touched.
// also: --order relaxed
// max-trace-mb: 12
#include "case.h"

enum { SIZE = 4 << 20 };

int main(void) {
  static u64 words[SIZE / 8];
  for (long i = 0, state = noise(); i < COUNT(words); i++) words[i] = state = mix(state, i);
  int writer = file_with("data", words, SIZE), reader = open("data", O_RDONLY);
  for (int round = 0; round < 8; round++) {
    char *view = map(SIZE / PAGE, PROT_READ, MAP_PRIVATE, reader);
    for (long step = 0; step < SIZE / PAGE; step++) {
      long page = (round % 2 ? SIZE / PAGE - 1 - step : step + round * 100) % (SIZE / PAGE);
      CHECK(WORD(view + page * PAGE) == words[page * PAGE / 8]);
    }
    CHECK(munmap(view, SIZE) == 0);
  }
  long vast = 1l << 32;
  CHECK(pwrite(writer, "the far end", 11, vast - 11) == 11);
  char *view = map(vast / PAGE, PROT_READ, MAP_PRIVATE, reader);
  CHECK(write(STDOUT_FILENO, view + vast - 11, 11) == 11);
  printf(" %lx\n", WORD(view + SIZE / 2));
}
