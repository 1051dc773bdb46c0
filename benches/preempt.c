// Linked into the programs of sketch.py, which call it at each basic block. While the file `preempt` exists, threads
// lose their processor now and then, as on a loaded machine. Otherwise it does nothing.

#define _GNU_SOURCE
#include <signal.h>
#include <stdint.h>
#include <unistd.h>
#include <x86intrin.h>

enum { TRAP_FLAG = 0x100, MOST_STEPS = 16 };

static int is_on;
static __thread uint64_t steps_left;

// The clocks and random sources of libc would be steps of the sketch.
static uint64_t draw(uint64_t limit) { return (__rdtsc() * 0x9e3779b97f4a7c15 >> 32) * limit >> 32; }

// Stepping into the block lets the delay fall between any two of its instructions. Delays go up to 33 ms.
static void step(int, siginfo_t *, void *context) {
  if (steps_left--) return;
  ((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL] &= ~TRAP_FLAG;
  usleep(8 << draw(13));
}

__attribute__((constructor)) static void look(void) {
  is_on = access("preempt", F_OK) == 0;
  if (is_on) sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = step, .sa_flags = SA_SIGINFO}, NULL);
}

void __sanitizer_cov_trace_pc(void) {
  if (!is_on) return;
  static __thread uint64_t visits[1024];
  uint64_t count = ++visits[(uintptr_t)__builtin_return_address(0) % 1024];
  if (count >= 1000 || draw(4 * count)) return;
  steps_left = draw(MOST_STEPS);
  __writeeflags(__readeflags() | TRAP_FLAG);
}
