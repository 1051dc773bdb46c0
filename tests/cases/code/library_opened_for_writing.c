// A library that is opened for writing draws a warning only while it is loaded.
// library
// message: libcase.so is opened for writing while it is mapped
#ifdef LIBRARY
int answer = 42;
#else
#include "case.h"
#include <dlfcn.h>

int main(void) {
  CHECK(rename("libcase.so", "closed.so") == 0);
  void *library = dlopen("./closed.so", RTLD_NOW);
  CHECK(library && dlclose(library) == 0 && open("closed.so", O_WRONLY) >= 0);
  CHECK(rename("closed.so", "libcase.so") == 0);
  CHECK(dlopen("./libcase.so", RTLD_NOW) && open("libcase.so", O_WRONLY) >= 0);
  puts("opened twice");
}
#endif
