// An LD_PRELOAD that is set when ditto starts reaches the program.
// library
// env: LD_PRELOAD=./libcase.so
#ifdef LIBRARY
int preloaded = 1234;
#else
#include "workload.h"
#include <dlfcn.h>

int main(void) {
  int *preloaded = dlsym(RTLD_DEFAULT, "preloaded");
  CHECK(preloaded && *preloaded == 1234);
  run_workload();
}
#endif
