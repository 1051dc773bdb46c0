// Returns that pop arguments, that match no call, or whose address the callee has changed; calls that never return.
#include "companion.h"

u64 callee_pops(u64), return_as_jump(u64), skip_inline_data(void), own_address(void), prefixed(u64);
ASSEMBLY(R"(
callee_pops:
  push rdi
  sub rsp, 0x8000 # the count is unsigned
  call 1f
  ret
1:mov rax, [rsp + 0x8008]
  ret 0x8008
return_as_jump:
  lea rax, [rip + 1f]
  push rax
  ret
  ud2
1:mov rax, rdi
  ret
skip_inline_data:
  call 1f
  .quad 0x060606060606060f # no instruction
  ret
1:mov rax, [rsp]
  mov rax, [rax]
  add qword ptr [rsp], 8
  ret
own_address:
  call 1f
1:pop rax
  sub rax, 5
  ret
prefixed:
  endbr64
  lea rax, [rip + 1f]
  notrack jmp rax
1:bnd call 2f
  bnd ret
2:mov rax, rdi
  rep ret
)");

static u64 check(long) {
  u64 value = noise();
  CHECK(callee_pops(value) == value);
  CHECK(return_as_jump(value) == value);
  CHECK(skip_inline_data() == 0x060606060606060f);
  CHECK(own_address() == (u64)own_address);
  CHECK(prefixed(value) == value);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
