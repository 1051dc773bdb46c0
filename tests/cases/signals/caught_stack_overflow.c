// A thread overflows into its guard page, and leaves the handler on its alternate stack by siglongjmp.
#include "machine.h"

static volatile u64 depth;

static u64 descend(void) {
  volatile char frame[200];
  frame[0] = depth++;
  return depth == 0 ? 0 : descend() + frame[0];
}

static u64 overflow(long) {
  CHECK(sigaltstack(&(stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16}, NULL) == 0);
  for (int i = 0; i < 3; i++)
    if (!sigsetjmp(fault.escape, 1)) descend();
  CHECK(fault.info.si_code == SEGV_ACCERR && labs((greg_t)fault.info.si_addr - fault.registers[REG_RSP]) < PAGE);
  return (u64)fault.info.si_addr;
}

int main(void) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 1 << 18);
  on_signal(SIGSEGV, note_fault, SA_ONSTACK);
  u64 address = join(spawn_with(&attributes, overflow, 0));
  printf("%lx %lu\n", address, depth);
}
