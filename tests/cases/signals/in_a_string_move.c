// Signals interrupt a long rep movs, whose registers then show how far it has come.
// varies
#include "machine.h"

enum { SIZE = 1 << 20 };
static char source[SIZE], target[SIZE];
static volatile u64 ticks, hash;

void copy(char *to, const char *from, u64 unused, u64 size);
ASSEMBLY("copy: rep movsb; ret");

static void tick(int, siginfo_t *, void *context) {
  greg_t *registers = REGISTERS(context);
  if (registers[REG_RIP] == (greg_t)copy) {
    long done = SIZE - registers[REG_RCX];
    CHECK(registers[REG_RDI] == (greg_t)(target + done) && registers[REG_RSI] == (greg_t)(source + done));
    hash = mix(hash, done);
  }
  if (++ticks < 10) alarm_soon();
}

int main(void) {
  u64 copies = 0;
  memset(source, 1, SIZE);
  on_signal(SIGALRM, tick, 0);
  for (alarm_soon(); ticks < 10; copies++) copy(target, source, 0, SIZE);
  CHECK(copies == 0 || memcmp(source, target, SIZE) == 0);
  printf("%lu %lx\n", copies, hash);
}
