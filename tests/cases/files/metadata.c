// Modes, owners, times and sizes, through the stat family.
#include "case.h"
#include <sys/statfs.h>
#include <sys/xattr.h>

int main(void) {
  struct stat by_name, by_descriptor;
  struct statx extended;
  struct statfs system;
  char attribute[16] = "unsupported";
  int file = file_with("data", "12345", 5);
  umask(022);
  CHECK(umask(077) == 022 && fchmod(file, 0640) == 0 && fchown(file, getuid(), -1) == 0 && access("data", R_OK) == 0);
  CHECK(utimensat(AT_FDCWD, "data", (struct timespec[]){{0, UTIME_NOW}, {1234, 0}}, 0) == 0);
  CHECK(posix_fallocate(file, 0, 100) == 0 && truncate("data", 50) == 0 && futimens(file, NULL) == 0);
  CHECK(stat("data", &by_name) == 0 && fstat(file, &by_descriptor) == 0 && by_name.st_ino == by_descriptor.st_ino);
  CHECK(statx(AT_FDCWD, "data", 0, STATX_BASIC_STATS, &extended) == 0 && extended.stx_size == 50);
  CHECK(by_name.st_mode == (S_IFREG | 0640) && statfs(".", &system) == 0);
  if (fsetxattr(file, "user.note", "kept", 5, 0) == 0)
    CHECK(getxattr("data", "user.note", attribute, 16) == 5);
  else
    CHECK(errno == ENOTSUP);
  printf("%lu %ld %lu %s\n", by_name.st_ino, by_name.st_mtim.tv_nsec, system.f_bfree, attribute);
}
