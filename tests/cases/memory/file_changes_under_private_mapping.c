// On Linux a page of a private mapping follows its file until the first store to it.
#include "case.h"

int main(void) {
  u64 value = noise();
  int file = file_with("data", &value, 8);
  char *following = map(1, PROT_READ, MAP_PRIVATE, file), *copied = map(1, READ_WRITE, MAP_PRIVATE, file);
  CHECK(WORD(following) == value);
  WORD(copied + 8) = 1;
  send_word(file, value + 1);
  CHECK(WORD(following) == value + 1 && WORD(copied) == value);
  printf("%lx %lx\n", WORD(following), WORD(copied));
}
