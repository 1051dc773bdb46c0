// Timer signals land in a loop that touches no memory; the handler sees the program's own rip, and stops the loop.
// varies
#include "machine.h"

extern char loop_start[], loop_end[];
u64 count_until_stopped(void);
ASSEMBLY(R"(
count_until_stopped:
  xor eax, eax
  xor edx, edx
  xor esi, esi
loop_start:
  inc rax
  lea rdx, [rdx + 2]
  test esi, esi
  jz loop_start
loop_end:
  ret
)");

static volatile u64 ticks, hash;

static void tick(int, siginfo_t *, void *context) {
  greg_t *registers = REGISTERS(context);
  char *rip = (char *)registers[REG_RIP];
  if (rip >= loop_start && rip < loop_end) {
    int between_the_additions = rip == loop_start + 3;
    CHECK(registers[REG_RDX] == 2 * (registers[REG_RAX] - between_the_additions));
    hash = mix(hash, registers[REG_RAX] + (rip - loop_start) + registers[REG_EFL]);
    registers[REG_RSI] = ++ticks == 20;
  }
  if (ticks < 20) alarm_soon();
}

int main(void) {
  on_signal(SIGALRM, tick, 0);
  alarm_soon();
  u64 count = count_until_stopped();
  printf("%lu %lx\n", count, hash);
}
