// push, pop and call whose operand is the stack pointer or lies relative to it, and their 16-bit forms.
// also: --order relaxed
#include "companion.h"

u64 push_rsp(void), pop_rsp(u64), push_from_stack(u64), pop_to_stack(u64), push_16_bits(u64), call_from_stack(u64);
ASSEMBLY(R"(
push_rsp: # pushes the value from before the push
  push rsp
  pop rax
  sub rax, rsp
  ret
pop_rsp: # the popped value wins over the increment
  mov rdx, rsp
  push rdi
  pop rsp
  mov rax, rsp
  mov rsp, rdx
  ret
push_from_stack: # the address is computed before the decrement
  push rdi
  push -1
  push [rsp + 8]
  pop rax
  add rsp, 16
  ret
pop_to_stack: # the address is computed after the increment
  push 0
  push 0
  push rdi
  pop [rsp + 8]
  pop rax
  pop rax
  ret
push_16_bits:
  xor eax, eax
  push di
  push word ptr [rsp]
  pop ax
  pop di
  ret
call_from_stack: # the return address overwrites the target
  lea rax, [rip + 1f]
  mov [rsp - 8], rax
  call [rsp - 8]
  ret
1:mov rax, rdi
  ret
)");

static u64 check(long) {
  u64 value = noise();
  CHECK(push_rsp() == 0);
  CHECK(pop_rsp(value) == value);
  CHECK(push_from_stack(value) == value);
  CHECK(pop_to_stack(value) == value);
  CHECK(push_16_bits(value) == (value & 0xffff));
  CHECK(call_from_stack(value) == value);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
