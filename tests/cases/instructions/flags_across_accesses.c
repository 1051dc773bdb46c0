// Every arithmetic flag survives loads, stores, pushes and string moves while a second thread makes them checked.
// also: --order access
#include "companion.h"

u64 cell[4];
u64 flags_after_accesses(u64 flags, u64 *memory);
ASSEMBLY(R"(
flags_after_accesses:
  push rdi
  popfq
  mov rax, [rsi]
  mov [rsi + 8], rax
  mov [rip + cell + 3], rax
  movups xmm0, [rsi + 1]
  not qword ptr [rsi]
  xchg [rsi + 16], rax
  mov rax, fs:[0]
  push [rsi]
  pop [rsi + 8]
  lea rdi, [rsi + 24]
  movsq
  pushfq
  pop rax
  ret
)");

static u64 check(long) {
  u64 random = noise();
  for (int i = 0; i < 2000; i++) {
    u64 flags = (random = mix(random, i)) & ARITHMETIC_FLAGS;
    CHECK((flags_after_accesses(flags, cell) & ARITHMETIC_FLAGS) == flags);
  }
  return random;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
