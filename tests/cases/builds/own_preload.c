// The program's own LD_PRELOAD still wraps a call that the shim wraps too.
// library
// expect: ^wrapped
#ifdef LIBRARY
#include "case.h"
#include <dlfcn.h>

time_t time(time_t *) { return 1234; }

int pthread_join(pthread_t thread, void **result) {
  say("wrapped\n");
  return ((int (*)(pthread_t, void **))dlsym(RTLD_NEXT, "pthread_join"))(thread, result);
}
#else
#include "workload.h"

int main(int, char **arguments) {
  if (!arguments[1]) execle(arguments[0], arguments[0], "again", NULL, (char *[]){"LD_PRELOAD=./libcase.so", NULL});
  CHECK(time(NULL) == 1234);
  run_workload();
}
#endif
