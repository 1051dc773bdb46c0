// The 128 bytes below the stack pointer survive accesses, indirect jumps, emulated instructions and signals.
#include "companion.h"

u64 cell, signals;

u64 sum_of_red_zone(u64 value, u64 thread);
ASSEMBLY(R"(
sum_of_red_zone:
  push rbx
  mov rcx, -16
1:mov [rsp + rcx * 8], rdi
  inc rcx
  jnz 1b
  lock inc qword ptr [rip + cell]
  lea rax, [rip + 2f]
  jmp rax
2:rdtsc
  xor eax, eax
  cpuid
  mov rdi, rsi
  mov esi, 10  # SIGUSR1
  mov eax, 200 # tkill
  syscall
  xor eax, eax
  mov rcx, -16
3:add rax, [rsp + rcx * 8]
  inc rcx
  jnz 3b
  pop rbx
  ret
)");

static void count(int) { __atomic_add_fetch(&signals, 1, __ATOMIC_SEQ_CST); }

static u64 check(long) {
  u64 value = noise();
  for (int i = 0; i < 20; i++) CHECK(sum_of_red_zone(value + i, gettid()) == 16 * (value + i));
  return value;
}

int main(void) {
  signal(SIGUSR1, count);
  printf("%lx\n", alone_then_racing(check));
  CHECK(signals == 60);
}
