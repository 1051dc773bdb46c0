// Growing a file makes its mapped pages usable, and truncating it takes them away again.
// exit: 135
// expect: ^grown
#include "case.h"

int main(void) {
  int file = file_with("data", "", 0);
  char *view = map(2, READ_WRITE, MAP_SHARED, file);
  CHECK(ftruncate(file, 2 * PAGE) == 0);
  WORD(view + PAGE) = noise();
  say("grown %lx\n", WORD(view + PAGE));
  CHECK(ftruncate(file, PAGE) == 0 && WORD(view) == 0);
  return WORD(view + PAGE);
}
