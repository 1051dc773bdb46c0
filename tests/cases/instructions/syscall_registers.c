// syscall leaves the return address in rcx and the control flags in r11, and changes no other register but rax.
#include "companion.h"

extern char after_syscall[];
void observe(u64 seen[9], u64 marker);
ASSEMBLY(R"(
observe:
  .irp each, rdx, r8, r9, r10
  mov \each, rsi
  .endr
  mov eax, 39 # getpid
  stc
  std
  syscall
after_syscall:
  pushfq
  cld
  pop [rdi]
  .set at, 8
  .irp each, r11, rcx, rax, rsi, rdx, r8, r9, r10
  mov [rdi + at], \each
  .set at, at + 8
  .endr
  ret
)");

static u64 check(long) {
  u64 seen[9], marker = noise();
  observe(seen, marker);
  CHECK(seen[1] & DIRECTION && seen[0] & CARRY && seen[0] & DIRECTION);
  CHECK(seen[2] == (u64)after_syscall && seen[3] == (u64)getpid());
  for (int i = 4; i < 9; i++) CHECK(seen[i] == marker);
  return hash_bytes(seen, sizeof seen);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
