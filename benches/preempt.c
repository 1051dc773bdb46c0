// Linked into the programs of sketch.py, which call it at each basic block. While the file `preempt` exists, threads
// lose their processor now and then, as on a loaded machine. Otherwise it does nothing.

#include <stdint.h>
#include <unistd.h>
#include <x86intrin.h>

static int is_on;

__attribute__((constructor)) static void look(void) { is_on = access("preempt", F_OK) == 0; }

void __sanitizer_cov_trace_pc(void) {
  if (!is_on) return;
  static __thread uint64_t visits[1024];
  uint64_t count = ++visits[(uintptr_t)__builtin_return_address(0) % 1024];
  // The clocks and random sources of libc would be steps of the sketch.
  uint64_t random = __rdtsc() * 0x9e3779b97f4a7c15 >> 20;
  if (count < 1000 && (random >> 8) % (8 * count) == 0) usleep(1 << random % 11);
}
