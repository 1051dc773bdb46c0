// A fault half-way through rep movs shows the progress so far, and the copy resumes once the page is repaired.
// also: --order relaxed
#include "companion.h"

void copy(char *to, const char *from, u64 unused, u64 size);
ASSEMBLY("copy: rep movsb; ret");

static char *target, source[3 * PAGE];
static volatile int faults;

static void repair(int, siginfo_t *info, void *context) {
  greg_t *registers = REGISTERS(context);
  char *hole = target + 2 * PAGE, *to = (char *)registers[REG_RDI], *from = (char *)registers[REG_RSI];
  CHECK(info->si_addr == hole && registers[REG_RIP] == (greg_t)copy);
  CHECK(to <= hole && to + registers[REG_RCX] == target + 3 * PAGE && to - target == from - source);
  CHECK(to > target + PAGE && to[-1] == from[-1]);
  CHECK(mprotect(hole, PAGE, READ_WRITE) == 0);
  say("%ld left\n", (long)registers[REG_RCX]);
  faults++;
}

static u64 check(long) {
  u64 skipped = noise() % 100;
  target = map_pages(3);
  fill_with_noise(source, sizeof source);
  CHECK(mprotect(target + 2 * PAGE, PAGE, PROT_READ) == 0);
  copy(target + skipped, source + skipped, 0, 3 * PAGE - skipped);
  CHECK(memcmp(target + skipped, source + skipped, 3 * PAGE - skipped) == 0);
  return hash_bytes(target, 3 * PAGE);
}

int main(void) {
  on_signal(SIGSEGV, repair, 0);
  printf("%lx\n", alone_then_in_turns(check));
  CHECK(faults == 3);
}
