// fexecve runs an image that never had a name.
// expect: ^from memory
#include "case.h"
#include <sys/sendfile.h>

int main(int arguments, char **) {
  if (arguments > 1) return printf("from memory %lx\n", noise()), 0;
  int image = memfd_create("image", MFD_CLOEXEC);
  CHECK(sendfile(image, open("/proc/self/exe", O_RDONLY), NULL, 1 << 30) > 0);
  fexecve(image, (char *[]){"image", "again", NULL}, environ);
  abort();
}
