// One thread watches the words that another writes only by push and call.
// varies
// also: --order access
#include "machine.h"

volatile u64 *volatile watched;
volatile int done;

void push_until_done(void);
ASSEMBLY(R"(
push_until_done:
  lea rax, [rsp - 16]
  mov [rip + watched], rax
1:inc rax
  push rax
  call 2f
  call 2f
  pop rax
  cmp dword ptr [rip + done], 0
  je 1b
2:ret
)");

static u64 push(long) { return push_until_done(), 0; }

int main(void) {
  u64 seen = 0;
  pthread_t pusher = spawn(push, 0);
  AWAIT(watched);
  for (long i = 0; racing(i, 10000); i++) seen = mix(seen, watched[0] + watched[1]);
  done = 1;
  join(pusher);
  printf("%lx\n", seen);
}
