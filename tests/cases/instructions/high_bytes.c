// ah, bh, ch and dh cannot be encoded beside a REX prefix, so their operands cannot move to r8 and above.
#include "companion.h"

unsigned char byte_cell;
__thread unsigned char local;

u64 pass_along(u64 value);
ASSEMBLY(R"(
pass_along:
  push rbx
  mov eax, edi
  mov [rip + byte_cell], ah
  mov bh, [rip + byte_cell]
  mov fs:local@tpoff, bh
  mov ch, fs:local@tpoff
  lea rsi, [rip + byte_cell]
  mov byte ptr [rsi], 1
  add [rsi], ch
  xchg dh, [rip + byte_cell]
  mov byte ptr [rsi], 2
  lock xadd [rip + byte_cell], dh
  mov ah, [rsi]
  movzx eax, ah
  pop rbx
  ret
)");

static u64 check(long) {
  u64 value = noise();
  CHECK(pass_along(value) == (((value >> 8) + 3) & 0xff));
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
