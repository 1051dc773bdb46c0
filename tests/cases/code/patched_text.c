// As a mocking library does, the program overwrites one of its own functions, which direct calls have reached before.
#include "machine.h"

u64 answer(void);
ASSEMBLY(".balign 16; answer: movabs rax, 42; ret");

__attribute__((noinline)) static u64 ask(void) { return answer() + 1; }

int main(void) {
  char *page = (char *)((u64)answer & -PAGE);
  u64 value = noise();
  CHECK(ask() == 43 && ask() == 43);
  CHECK(mprotect(page, PAGE, READ_WRITE | PROT_EXEC) == 0);
  emit_return_value((char *)answer, value);
  CHECK(ask() == value + 1);
  emit_return_value((char *)answer, value + 1);
  CHECK(mprotect(page, PAGE, PROT_READ | PROT_EXEC) == 0 && ask() == value + 2);
  printf("%lx\n", ask());
}
