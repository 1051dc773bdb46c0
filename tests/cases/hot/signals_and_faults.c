// Timer signals and page faults land in the middle of an unrolled loop with a call in it.
// also: --cores 1
#include "machine.h"

enum { PAGES = 64, WORDS = PAGES * PAGE / 8 };

static volatile u64 *words, alarms, faults, places;

static void on_alarm(int, siginfo_t *, void *context) {
  places = mix(places, REGISTERS(context)[REG_RIP] ^ REGISTERS(context)[REG_RAX]);
  alarms++;
  alarm_soon();
}

static void on_fault(int, siginfo_t *info, void *) {
  faults++;
  CHECK(mprotect((void *)((u64)info->si_addr & -PAGE), PAGE, READ_WRITE) == 0);
}

static __attribute__((noipa)) void bump(volatile u64 *word) { ++*word; }

static u64 work(long) {
  mask_signal(SIG_UNBLOCK, SIGALRM);
  u64 rounds = 0;
  for (alarms = faults = 0; alarms < 20 || rounds < 4; rounds++) {
    CHECK(mprotect((char *)words + noise() % PAGES * PAGE, PAGE, rounds % 2 ? PROT_READ : PROT_NONE) == 0);
    for (long i = 0; i < WORDS; i++) bump(words + i);
  }
  mask_signal(SIG_BLOCK, SIGALRM);
  CHECK(faults == rounds);
  for (long i = 0; i < WORDS; i++) CHECK(words[i] == rounds), words[i] = 0;
  return mix(places, rounds);
}

int main(void) {
  words = (u64 *)map_pages(PAGES);
  on_signal(SIGALRM, on_alarm, 0), on_signal(SIGSEGV, on_fault, 0);
  alarm_soon();
  say("%lx\n", work(0));
  say("%lx\n", join(spawn(work, 0)));
}
