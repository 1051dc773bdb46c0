// A library is unloaded once it is hot and loaded again, while another thread runs hot code.
// library
#include "case.h"
#include <dlfcn.h>

#ifdef LIBRARY
static u64 calls;
u64 count_call(void) { return calls++; }
#else
static volatile u64 progress, done;

static u64 watch(long) {
  u64 seen = 0;
  while (!done) seen = mix(seen, progress);
  return seen;
}

int main(void) {
  pthread_t watcher = spawn(watch, 0);
  for (int round = 0; round < 3; round++) {
    void *library = dlopen("./libcase.so", RTLD_NOW);
    CHECK(library);
    u64 (*count_call)(void) = dlsym(library, "count_call");
    for (u64 i = 0; i < 12000; i++) CHECK((progress = count_call()) == i);
    CHECK(dlclose(library) == 0);
    // Every other time, the library cannot come back to the same place.
    if (round % 2) map_pages(4);
  }
  done = 1;
  printf("%lx\n", join(watcher));
}
#endif
