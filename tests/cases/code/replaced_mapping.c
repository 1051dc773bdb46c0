// New code at an old address runs, whether it arrives by munmap and mmap, by MAP_FIXED or by mremap.
#include "machine.h"

static char *map_code(char *address, int flags, u64 value) {
  char bytes[RETURN_VALUE_SIZE];
  emit_return_value(bytes, value);
  int file = file_with("code", bytes, sizeof bytes);
  char *code = mmap(address, PAGE, PROT_READ | PROT_EXEC, MAP_PRIVATE | flags, file, 0);
  CHECK(code != MAP_FAILED && close(file) == 0 && unlink("code") == 0);
  return code;
}

int main(void) {
  u64 value = noise();
  char *code = map_code(NULL, 0, value);
  CHECK(call_code(code) == value && munmap(code, PAGE) == 0);
  CHECK_FAULTS(call_code(code), SIGSEGV, SEGV_MAPERR);
  CHECK(call_code(map_code(code, MAP_FIXED_NOREPLACE, value + 1)) == value + 1);
  CHECK(call_code(map_code(code, MAP_FIXED, value + 2)) == value + 2);
  CHECK(mremap(map_code(NULL, 0, value + 3), PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, code) == code);
  CHECK(call_code(code) == value + 3);
  printf("%p %lx\n", code, value);
}
