// Code may use rsp as an ordinary register for a while, so nothing can be pushed on its behalf.
#include "companion.h"

u64 cells[64];

u64 sum_with_rsp(u64 *values, u64 count);
ASSEMBLY(R"(
sum_with_rsp:
  mov r8, rsp
  xor esp, esp
1:add rsp, [rdi + rsi * 8 - 8]
  mov eax, 110 # getppid
  syscall
  lea rax, [rip + 2f]
  jmp rax
2:dec rsi
  jnz 1b
  mov rax, rsp
  mov rsp, r8
  ret
)");

static u64 check(long) {
  u64 sum = 0;
  fill_with_noise(cells, sizeof cells);
  for (int i = 0; i < COUNT(cells); i++) sum += cells[i];
  CHECK(sum_with_rsp(cells, COUNT(cells)) == sum);
  return sum;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
