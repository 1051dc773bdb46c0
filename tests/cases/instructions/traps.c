// Each trapping instruction raises its own signal, with the program's address in the context and in siginfo.
// flags: -Wno-array-bounds
#include "companion.h"

extern char undefined[], unassigned[], locked_nop[], breakpoint[], halt[], port[], divide[], misaligned[];
extern char long_breakpoint[], debug[], overflow[], not_debug[];
ASSEMBLY(R"(
  .macro trap name, instruction:vararg
  xor ecx, ecx
\name: \instruction
  ret
  .endm
  trap undefined, ud2
  trap unassigned, .byte 0x06
  trap locked_nop, .byte 0xf0, 0x90
  trap breakpoint, int3
  trap long_breakpoint, .byte 0xcd, 3
  trap debug, .byte 0xf1
  trap overflow, int 4
  trap not_debug, int 1
  trap halt, hlt
  trap port, int 0x21
  trap divide, div rcx
  trap misaligned, movaps xmm0, [rsp]
)");

// Starts at the xor, so that the trap is in the middle of a block.
#define TRAPS(name, number, code, length_skipped, address)                    \
  CHECK_FAULTS(call_code(name - 2), number, code);                            \
  CHECK(FAULT_RIP == name + length_skipped && fault.info.si_addr == address); \
  CHECK(fault.registers[REG_RCX] == 0 && fault.registers[REG_EFL] & ZERO)

static u64 check(long) {
  TRAPS(undefined, SIGILL, ILL_ILLOPN, 0, undefined);
  TRAPS(unassigned, SIGILL, ILL_ILLOPN, 0, unassigned);
  TRAPS(locked_nop, SIGILL, ILL_ILLOPN, 0, locked_nop);
  TRAPS(breakpoint, SIGTRAP, SI_KERNEL, 1, NULL);
  TRAPS(long_breakpoint, SIGTRAP, SI_KERNEL, 2, NULL);
  TRAPS(debug, SIGTRAP, TRAP_BRKPT, 1, debug + 1);
  CHECK(fault.registers[REG_TRAPNO] == 1);
  TRAPS(overflow, SIGSEGV, SI_KERNEL, 2, NULL);
  CHECK(fault.registers[REG_TRAPNO] == 4);
  TRAPS(not_debug, SIGSEGV, SI_KERNEL, 0, NULL);
  CHECK(fault.registers[REG_TRAPNO] == 13 && fault.registers[REG_ERR] == 10);
  TRAPS(halt, SIGSEGV, SI_KERNEL, 0, NULL);
  TRAPS(port, SIGSEGV, SI_KERNEL, 0, NULL);
  TRAPS(divide, SIGFPE, FPE_INTDIV, 0, divide);
  TRAPS(misaligned, SIGSEGV, SI_KERNEL, 0, NULL);
  return hash_bytes(fault.registers, sizeof fault.registers);
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
