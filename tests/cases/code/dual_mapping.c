// A JIT writes through one mapping of a memfd and executes through another.
#include "machine.h"

int main(void) {
  int memory = memfd_create("jit", 0);
  CHECK(ftruncate(memory, PAGE) == 0);
  char *writable = map(1, READ_WRITE, MAP_SHARED, memory),
       *executable = map(1, PROT_READ | PROT_EXEC, MAP_SHARED, memory);
  u64 value = noise();
  for (int i = 0; i < 40; i++) {
    emit_return_value(writable + i % 4 * 16, value + i);
    CHECK(call_code(executable + i % 4 * 16) == value + i);
  }
  printf("%lx\n", call_code(executable));
}
