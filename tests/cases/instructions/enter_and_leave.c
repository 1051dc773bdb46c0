// enter with a nesting level copies frame pointers from the enclosing frame.
// also: --order relaxed
#include "companion.h"

u64 outer_slot_through_display(u64 value);
ASSEMBLY(R"(
outer_slot_through_display:
  enter 32, 0
  mov [rbp - 8], rdi
  mov qword ptr [rbp - 16], 5
  enter 16, 3
  mov rax, [rbp - 8]
  add rax, [rbp - 16]
  add rax, [rbp - 24] # the new frame pointer
  sub rax, rsp
  leave
  leave
  ret
)");

static u64 check(long) {
  u64 value = noise();
  CHECK(outer_slot_through_display(value) == value + 5 + 3 * 8 + 16);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
