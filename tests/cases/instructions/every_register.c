// Each general register as base, index, source and destination, while all the others hold live values.
// also: --order access
#include "companion.h"

u64 global[2];
__thread u64 local;

// Loads all registers from `state`, sends each through memory in every way, and stores them all back.
void through_memory(u64 state[15]);
ASSEMBLY(R"(
through_memory:
  .irp saved, rbx, rbp, r12, r13, r14, r15, rdi
  push \saved
  .endr
  .set at, 0
  .irp each, rax, rbx, rcx, rdx, rsi, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rdi
  mov \each, [rdi + at]
  .set at, at + 8
  .endr
  .irp each, rax, rbx, rcx, rdx, rsi, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rdi
  mov [rip + global + 3], \each
  mov \each, -1
  and \each, [rip + global + 3]
  mov fs:local@tpoff, \each
  mov \each, offset local@tpoff
  mov \each, fs:[\each]
  mov [rip + global], \each
  lea \each, [rip + global]
  add qword ptr [\each], 1
  mov \each, [\each]
  push \each
  mov \each, 2
  add qword ptr [rsp + \each * 8 - 16], 1
  lea \each, [rip + 1f]
  call \each
  jmp 2f
1:ret
2:lea \each, [rip + global]
  shr \each, 1
  pop [\each + \each]
  xchg \each, [\each * 2]
  .endr
  xchg rdi, [rsp]
  .set at, 0
  .irp each, rax, rbx, rcx, rdx, rsi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
  mov [rdi + at], \each
  .set at, at + 8
  .endr
  pop [rdi + at]
  .irp saved, r15, r14, r13, r12, rbp, rbx
  pop \saved
  .endr
  ret
)");

static u64 check(long) {
  u64 before[15], state[15];
  fill_with_noise(before, sizeof before);
  memcpy(state, before, sizeof state);
  for (int i = 0; i < 100; i++) through_memory(state);
  for (int i = 0; i < 15; i++) CHECK(state[i] == before[i] + 200);
  return hash_bytes(state, sizeof state);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
