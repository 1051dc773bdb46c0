// loop, loope, loopne, jrcxz and jecxz have only short forms, and leave the flags alone.
#include "companion.h"

u64 sum_by_loop(u64 count), left_at_match(u64 *, u64 count, u64 wanted), left_at_change(u64 *, u64 count), zeroes(u64);
ASSEMBLY(R"(
sum_by_loop:
  mov rcx, rdi
  xor eax, eax
  jrcxz 2f
1:push rcx
  add rax, [rsp]
  pop rcx
  loop 1b
2:ret
left_at_match:
  mov rcx, rsi
1:cmp [rdi + rcx * 8 - 8], rdx
  loopne 1b
  mov rax, rcx
  ret
left_at_change:
  mov rcx, rsi
1:cmp qword ptr [rdi + rcx * 8 - 8], 0
  loope 1b
  mov rax, rcx
  ret
zeroes: # 2 if rcx is zero, 1 if only ecx is
  mov rcx, rdi
  mov eax, 2
  jrcxz 1f
  dec eax
  jecxz 1f
  dec eax
1:ret
)");

static u64 check(long) {
  u64 count = noise() % 1000 + 1, at = count % 50, values[50] = {0};
  values[at] = count;
  CHECK(sum_by_loop(0) == 0 && sum_by_loop(count) == count * (count + 1) / 2);
  CHECK(left_at_match(values, 50, count) == at && left_at_change(values, 50) == at);
  CHECK(zeroes(0) == 2 && zeroes(count << 32) == 1 && zeroes(count) == 0);
  return count;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
