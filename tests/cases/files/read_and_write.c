// Plain, positioned and vectored transfers, and a short read that leaves the rest of its buffer alone.
#include "case.h"
#include <sys/uio.h>

int main(void) {
  static char bytes[3 << 20], copy[sizeof bytes + 8];
  fill_with_noise(bytes, PAGE), memset(copy, 'x', sizeof copy);
  int file = file_with("data", bytes, sizeof bytes);
  CHECK(read(file, copy, sizeof copy) == sizeof bytes && memcmp(bytes, copy, sizeof bytes) == 0);
  CHECK(copy[sizeof bytes] == 'x' && read(file, copy, 1) == 0);
  char first[5], second[20] = "untouched untouched";
  struct iovec parts[] = {{first, 5}, {NULL, 0}, {second, 19}};
  CHECK(ftruncate(file, 10) == 0 && preadv(file, parts, 3, 2) == 8);
  CHECK(memcmp(first, bytes + 2, 5) == 0 && memcmp(second, bytes + 7, 3) == 0 && second[3] == 'o');
  CHECK(pwritev(file, parts, 3, 100) == 24 && lseek(file, -24, SEEK_END) == 100 && readv(file, parts, 3) == 24);
  CHECK(fsync(file) == 0 && fdatasync(file) == 0 && posix_fadvise(file, 0, 0, POSIX_FADV_NORMAL) == 0);
  printf("%lx %lx\n", hash_bytes(copy, PAGE), hash_bytes(second, sizeof second));
}
