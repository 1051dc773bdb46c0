// A JIT flips a page between writable and executable; a jump into it from an unchanged page reaches the new code.
#include "machine.h"

int main(void) {
  char *entry = map_pages(2), *body = entry + PAGE;
  u64 value = noise();
  entry[0] = '\xe9', WORD(entry + 1) = PAGE - 5;  // jmp body
  CHECK(mprotect(entry, PAGE, PROT_READ | PROT_EXEC) == 0);
  for (int i = 0; i < 50; i++) {
    emit_return_value(body, value + i);
    CHECK(mprotect(body, PAGE, PROT_READ | PROT_EXEC) == 0);
    CHECK(call_code(entry) == value + i && call_code(entry) == value + i);
    CHECK(mprotect(body, PAGE, READ_WRITE) == 0);
  }
  CHECK_FAULTS(call_code(entry), SIGSEGV, SEGV_ACCERR);
  CHECK(FAULT_RIP == body);
  printf("%lx\n", value);
}
