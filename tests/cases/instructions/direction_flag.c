// The direction flag stays set across contended accesses, and is clear for a handler only.
// also: --order access
#include "companion.h"

u64 contended;

u64 flags_after_detours(u64 thread);
ASSEMBLY(R"(
flags_after_detours:
  std
  mov ecx, 100
1:inc qword ptr [rip + contended]
  loop 1b
  rdtsc
  mov esi, 10  # SIGUSR1
  mov eax, 200 # tkill
  syscall
  pushfq
  pop rax
  cld
  ret
)");

static void handle(int, siginfo_t *, void *context) {
  CHECK(REGISTERS(context)[REG_EFL] & DIRECTION && !(__builtin_ia32_readeflags_u64() & DIRECTION));
}

static u64 check(long) {
  for (int i = 0; racing(i, 50); i++) CHECK(flags_after_detours(gettid()) & DIRECTION);
  return contended;
}

int main(void) {
  on_signal(SIGUSR1, handle, 0);
  printf("%lx\n", alone_then_racing(check));
}
