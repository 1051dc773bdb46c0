// Every arithmetic flag survives direct and indirect calls, jumps and returns, and a system call.
#include "companion.h"

u64 flags_after_branches(u64 flags);
ASSEMBLY(R"(
flags_after_branches:
  push rdi
  popfq
  call 9f
  lea rax, [rip + 9f]
  call rax
  push rax
  call [rsp]
  pop rax
  lea rax, [rip + 1f]
  jmp rax
1:lea rax, [rip + 2f]
  push rax
  jmp [rsp]
2:pop rax
  jc 3f
  jo 3f
  jp 3f
3:mov eax, 24 # sched_yield
  jrcxz 4f
4:syscall
  pushfq
  pop rax
9:ret
)");

static u64 check(long) {
  u64 random = noise();
  for (int i = 0; i < 24; i++) {
    u64 flags = (random = mix(random, i)) & ARITHMETIC_FLAGS;
    CHECK((flags_after_branches(flags) & ARITHMETIC_FLAGS) == flags);
  }
  return random;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
