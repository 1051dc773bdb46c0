// A faulting instruction has no effect: the context shows every register and live flag as they were just before it.
// also: --order access | --order relaxed
#include "companion.h"

#define FAULTING(name, instruction)                                                     \
  void name(u64 address, u64 marker);                                                   \
  extern char name##_at[];                                                              \
  ASSEMBLY(#name                                                                        \
           ": mov r8, rsp; .irp each, rax,rbx,rcx,rdx,rbp,r9,r10,r11,r12,r13,r14,r15\n" \
           "mov \\each, rsi\n.endr\nstc\n" #name "_at: " instruction "; ud2")

FAULTING(load, "mov rax, [rdi]");
FAULTING(add_to, "adc [rdi], r11");
FAULTING(exchange, "xchg [rdi], r15");
FAULTING(push_from, "push [rdi]");
FAULTING(pop_to, "pop [rdi]");
FAULTING(call_via, "call [rdi]");
FAULTING(jump_via, "jmp [rdi]");

static void check_context(char *instruction, u64 address, u64 marker) {
  int marked[] = {REG_RAX, REG_RBX, REG_RCX, REG_RDX, REG_RBP, REG_R9,
                  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};
  for (int i = 0; i < COUNT(marked); i++) CHECK((u64)fault.registers[marked[i]] == marker);
  CHECK(FAULT_RIP == instruction && (u64)fault.registers[REG_RDI] == address);
  CHECK(fault.registers[REG_RSP] == fault.registers[REG_R8] && fault.registers[REG_EFL] & CARRY);
}

#define TRY(name)                                            \
  CHECK_FAULTS(name(24, marker), SIGSEGV, SEGV_MAPERR);      \
  CHECK(fault.info.si_addr == (void *)24);                   \
  check_context(name##_at, 24, marker);                      \
  CHECK_FAULTS(name(1ul << 62, marker), SIGSEGV, SI_KERNEL); \
  check_context(name##_at, 1ul << 62, marker)

static u64 check(long) {
  u64 marker = noise();
  TRY(load);
  TRY(add_to);
  TRY(exchange);
  TRY(push_from);
  TRY(pop_to);
  TRY(call_via);
  TRY(jump_via);
  return marker;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
