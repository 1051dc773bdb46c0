// For cases about single instructions: assembly in Intel syntax, generated code, and catching faults.
#pragma once
#include "case.h"
#include <setjmp.h>
#include <sys/time.h>

#define ASSEMBLY(text) asm(".pushsection .text\n.intel_syntax noprefix\n" text "\n.att_syntax\n.popsection")

enum { CARRY = 0x1, ZERO = 0x40, DIRECTION = 0x400, ARITHMETIC_FLAGS = 0x8d5 };

// What the handler saw of the last fault.
static struct {
  siginfo_t info;
  gregset_t registers;
  sigjmp_buf escape;
} fault;

static inline void note_fault(int, siginfo_t *info, void *context) {
  fault.info = *info;
  memcpy(fault.registers, REGISTERS(context), sizeof fault.registers);
  siglongjmp(fault.escape, 1);
}

// Runs a statement that must raise this signal, with this si_code.
#define CHECK_FAULTS(statement, number, code) \
  do {                                        \
    on_signal(number, note_fault, 0);         \
    if (!sigsetjmp(fault.escape, 1)) {        \
      statement;                              \
      CHECK(!"a fault in " #statement);       \
    }                                         \
    signal(number, SIG_DFL);                  \
    CHECK(fault.info.si_code == (code));      \
  } while (0)

#define FAULT_RIP ((char *)fault.registers[REG_RIP])

// Writes `mov rax, value; ret`.
enum { RETURN_VALUE_SIZE = 11 };
static inline void emit_return_value(char *code, u64 value) {
  memcpy(code, "\x48\xb8", 2), memcpy(code + 2, &value, 8), code[10] = '\xc3';
}

static inline u64 call_code(const void *code) {
  asm volatile("" ::: "memory");
  return ((u64 (*)(void))code)();
}

// Sends one SIGALRM soon. A handler that calls this again leaves the program time to run, however slow signals are.
static inline void alarm_soon(void) {
  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 300}, NULL) == 0);
}
