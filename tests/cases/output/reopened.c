// /dev/stdout, /dev/stderr and /proc/self/fd lead to the original streams too.
// expect: \A/dev/stdout \w+\n/proc/self/fd/1 \w+\n\z
// expect-stderr: \A/dev/stderr \w+\n\z
#include "case.h"

int main(void) {
  const char *paths[] = {"/dev/stdout", "/dev/stderr", "/dev/null", "/proc/self/fd/1"};
  for (int i = 0; i < COUNT(paths); i++) {
    int stream = open(paths[i], O_WRONLY);
    CHECK(dprintf(stream, "%s %lx\n", paths[i], noise()) > 0 && close(stream) == 0);
  }
}
