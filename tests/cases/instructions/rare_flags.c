// The alignment check flag and the two inert ones stay with their thread through calls, signals and writable code, and
// a misaligned access faults while the first is set.
// also: --order access | --cores 1
#include "companion.h"

enum { NESTED = 1 << 14, ALIGNMENT = 1 << 18, IDENTIFY = 1 << 21, RARE = NESTED | ALIGNMENT | IDENTIFY };

// Each takes the flags to set, and returns those that it has at the end.
extern char through_calls[], through_calls_end[], through_a_fault[];
ASSEMBLY(R"(
through_calls:
  pushfq
  pushfq
  or [rsp], rdi
  popfq
  mov r8d, 50
1:mov eax, 24
  syscall
  mov r9, 0x1122334455667788
  dec r8d
  jnz 1b
  pushfq
  pop rax
  popfq
  ret
through_calls_end:
through_a_fault:
  pushfq
  pushfq
  or [rsp], rdi
  popfq
  mov rdx, rsp
  inc rdx
  mov ecx, [rdx]
  pushfq
  pop rax
  popfq
  ret
)");

static __thread int faults;

static void align(int, siginfo_t *info, void *context) {
  asm volatile("add $-128, %%rsp; pushfq; btrq $18, (%%rsp); popfq; sub $-128, %%rsp" ::: "cc", "memory");
  CHECK(info->si_code == BUS_ADRALN && REGISTERS(context)[REG_EFL] & ALIGNMENT);
  REGISTERS(context)[REG_RDX]--, faults++;
}

static u64 with_flags(char *code, u64 flags) { return ((u64(*)(u64))code)(flags) & RARE; }

static u64 check(long id) {
  char *copy = map(1, READ_WRITE | PROT_EXEC, MAP_PRIVATE, -1) + 1;
  memcpy(copy, through_calls, through_calls_end - through_calls);
  u64 flags = id ? RARE : ALIGNMENT;
  CHECK(with_flags(through_calls, flags) == flags && with_flags(copy, flags) == flags);
  faults = 0;
  CHECK(with_flags(through_a_fault, flags) == flags && faults == 1);
  CHECK(with_flags(through_a_fault, IDENTIFY) == IDENTIFY && faults == 1);
  return flags;
}

int main(void) {
  on_signal(SIGBUS, align, 0);
  printf("%lx\n", alone_then_racing(check));
}
