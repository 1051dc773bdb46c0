// A private mapping at an offset shows the file and zeroes after its end; each mapping sees the file of its time.
#include "case.h"

int main(void) {
  static char bytes[2 * PAGE + 100];
  int file = file_with("data", "", 0);
  for (int version = 0; version < 3; version++) {
    fill_with_noise(bytes, sizeof bytes);
    CHECK(pwrite(file, bytes, sizeof bytes, 0) == sizeof bytes);
    char *view = mmap(NULL, 2 * PAGE, READ_WRITE, MAP_PRIVATE, file, PAGE);
    CHECK(memcmp(view, bytes + PAGE, PAGE + 100) == 0 && WORD(view + PAGE + 100) == 0);
    WORD(view) += 1;
    CHECK(lseek(file, PAGE, SEEK_SET) == PAGE && receive_word(file) == WORD(view) - 1);
    printf("%lx\n", hash_bytes(view, 2 * PAGE));
    CHECK(munmap(view, 2 * PAGE) == 0);
  }
}
