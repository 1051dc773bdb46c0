// A shared mapping shows what this process and another one write to the file, and the file shows its stores.
#include "case.h"

int main(void) {
  u64 value = noise();
  int file = file_with("data", &value, 8);
  char *view = map(1, PROT_READ, MAP_SHARED, open("data", O_RDONLY)), *writable = map(1, READ_WRITE, MAP_SHARED, file);
  CHECK(WORD(view) == value);
  send_word(file, value + 1);
  CHECK(WORD(view) == value + 1);
  pid_t child = checked_fork();
  if (!child) return pwrite(file, &value, 8, 8);
  CHECK(status_of(child) == 8 && WORD(view + 8) == value);
  WORD(writable + 8) = value + 2;
  CHECK(receive_word(file) == value + 2);
  printf("%lx\n", hash_bytes(view, 16));
}
