// Two processes each write a length and then a body to one pipe, in two calls.
// kind: processes
// threads: 3
#include "bug.h"

static int channel[2];

static int report(void) { return write(channel[1], "4", 1) != 1 || write(channel[1], "body", 4) != 4; }

int main(void) {
  char text[11] = "";
  if (pipe(channel)) return 99;
  pid_t first = spawn(report);
  work(2000000);
  status_of(spawn(report));
  status_of(first);
  assert(read(channel[0], text, 10) == 10 && strcmp(text, "4body4body") == 0);
}
