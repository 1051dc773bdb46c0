// A handler changes rip, a register, a flag, a vector register and the signal mask of the code that it returns to.
#include "machine.h"

static u64 value;

static void rewrite(int, siginfo_t *, void *untyped) {
  ucontext_t *context = untyped;
  REGISTERS(context)[REG_RIP] += 2;
  REGISTERS(context)[REG_R15] = value;
  REGISTERS(context)[REG_EFL] |= CARRY;
  WORD(&context->uc_mcontext.fpregs->_xmm[3]) += 1;
  sigaddset(&context->uc_sigmask, SIGUSR2);
}

int main(void) {
  u64 general, vector = value = noise();
  _Bool carry;
  on_signal(SIGILL, rewrite, 0);
  asm volatile("movq %1, %%xmm3; clc; ud2; mov %%r15, %0; movq %%xmm3, %1"
               : "=r"(general), "+r"(vector), "=@ccc"(carry)
               :
               : "r15", "xmm3", "memory");
  CHECK(general == value && vector == value + 1 && carry && is_blocked(SIGUSR2) && !is_blocked(SIGILL));
  printf("%lx\n", vector);
}
