// The dynamic loader is run as a program, and maps the executable itself.
#include "workload.h"

int main(int, char **arguments) {
  if (!arguments[1]) CHECK(execl("/lib64/ld-linux-x86-64.so.2", "ld.so", arguments[0], "again", NULL) == 0);
  run_workload();
}
