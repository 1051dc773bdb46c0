// Standard input is read to its end.
// expect: \Atyped line\n\z
#include "case.h"

int main(void) {
  char line[64];
  CHECK(read(STDIN_FILENO, line, 2) == 2 && fgets(line + 2, sizeof line - 2, stdin) && getchar() == EOF);
  fputs(line, stdout);
}
