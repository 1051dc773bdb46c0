// A gcov build races on its counters and writes them out, in the recorded run only.
// flags: -O0 --coverage -fprofile-dir=. -dumpdir ./
#include "workload.h"
#include <glob.h>

void __gcov_dump(void);

int main(void) {
  glob_t written;
  run_workload();
  __gcov_dump();
  CHECK(glob("*.gcda", 0, NULL, &written) == 0);
}
