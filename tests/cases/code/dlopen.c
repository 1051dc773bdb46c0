// A library is loaded and unloaded by racing threads; it has a constructor and thread-local storage.
// library
#include "case.h"
#include <dlfcn.h>

#ifdef LIBRARY
static u64 base;
static __thread u64 calls = 5;
__attribute__((constructor)) static void initialise(void) { base = 1000; }
u64 count_call(void) { return base + calls++; }
#else
static u64 work(long) {
  u64 seen = 0;
  for (long i = 0; racing(i, 6); i++) {
    void *library = dlopen("./libcase.so", i % 2 ? RTLD_NOW : RTLD_LAZY);
    CHECK(library);
    u64 (*count_call)(void) = dlsym(library, "count_call"), first = count_call();
    CHECK(first >= 1005 && count_call() == first + 1 && dlclose(library) == 0);
    seen = mix(seen, first + (u64)count_call);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(3, work)); }
#endif
