// The load inside an indirect call is a racy access like any other.
// varies
// also: --order access
#include "machine.h"

u64 (*volatile chosen)(void);
u64 call_chosen(void), jump_to_chosen(void), one(void), two(void);
ASSEMBLY(R"(
call_chosen: call [rip + chosen]; ret
jump_to_chosen: jmp [rip + chosen]
one: mov eax, 1; ret
two: mov eax, 2; ret
)");

static u64 work(long id) {
  u64 seen = 0;
  for (long i = 0; racing(i, 10000); i++) {
    if (i % 100 == 0) chosen = id ? one : two;
    u64 result = i % 2 ? call_chosen() : jump_to_chosen();
    CHECK(result == 1 || result == 2);
    seen = mix(seen, result);
  }
  return seen;
}

int main(void) { printf("%lx\n", race(2, work)); }
