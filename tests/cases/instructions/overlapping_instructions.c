// The same bytes run as different instructions, depending on where a jump lands.
#include "companion.h"

u64 counter;
u64 whole(u64), inside(u64), add_once(u64 skip_lock);
ASSEMBLY(R"(
whole:
  .byte 0x48, 0xb8 # movabs rax, the next eight bytes
inside:
  lea rax, [rdi + 7]
  ret
  .byte 0, 0, 0
  ret
add_once:
  test edi, edi
  jnz 1f
  .byte 0xf0 # lock
1:inc qword ptr [rip + counter]
  ret
)");

static u64 check(long) {
  u64 value = noise(), before = counter;
  CHECK(whole(value) == 0xc307478d48 && inside(value) == value + 7 && whole(value) == WORD(inside));
  add_once(0), add_once(1);
  CHECK(counter == before + 2);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
