// An instruction rewrites the one right after it.
#include "../instructions/companion.h"

extern char pattern[], pattern_end[];
ASSEMBLY(R"(
pattern:
  mov [rip + 1f + 2], rdi
1:movabs rax, 0
  ret
pattern_end:
)");

static u64 check(long) {
  u64 (*identity)(u64) = memcpy(map(1, READ_WRITE | PROT_EXEC, MAP_PRIVATE, -1), pattern, pattern_end - pattern);
  u64 value = noise();
  for (int i = 0; i < 30; i++) CHECK(identity(value + i) == value + i);
  return value;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
