// Thousands of accesses without a branch, and more indirect targets than a small look-up table holds.
#include "companion.h"

u64 cell;
extern char targets[];
void add_4000(void);
ASSEMBLY(R"(
add_4000:
  .rept 4000
  inc qword ptr [rip + cell]
  .endr
  ret
  .balign 64
targets:
  .set number, 0
  .rept 3000
  mov eax, offset number
  ret
  .balign 64
  .set number, number + 1
  .endr
)");

static u64 check(long) {
  u64 start = cell = noise();
  add_4000();
  CHECK(cell == start + 4000);
  for (u64 i = 0; i < 6000; i++) CHECK(call_code(targets + i * 7 % 3000 * 64) == i * 7 % 3000);
  return cell;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
