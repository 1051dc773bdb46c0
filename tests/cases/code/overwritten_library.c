// A library is overwritten in place as soon as it is closed, once with other code of the same size.
// library
// expect: ^11111111 22222222 11111111 22222222$
#ifdef LIBRARY
const char version[] = "11111111";
const char *get_version(void) { return version; }
#else
#include "case.h"
#include <dlfcn.h>

int main(void) {
  static char bytes[1 << 20];
  int file = open("libcase.so", O_RDONLY);
  long size = read(file, bytes, sizeof bytes);
  char *version = memmem(bytes, size, "11111111", 8);
  CHECK(version);
  for (int round = 0; round < 4; round++) {
    memset(version, '1' + round % 2, 8);
    file = open("plugin.so", O_WRONLY | O_CREAT | O_TRUNC, 0700);
    CHECK(write(file, bytes, size) == size && close(file) == 0);
    void *plugin = dlopen("./plugin.so", RTLD_NOW);
    CHECK(plugin);
    printf(round < 3 ? "%s " : "%s\n", ((const char *(*)(void))dlsym(plugin, "get_version"))());
    CHECK(dlclose(plugin) == 0 && truncate("plugin.so", 0) == 0);
  }
}
#endif
