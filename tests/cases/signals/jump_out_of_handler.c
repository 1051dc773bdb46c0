// siglongjmp abandons a computation, and a blocked read, from an asynchronous handler.
// varies
#include "machine.h"

static sigjmp_buf escape;
static volatile u64 progress, jumps;

static void leave(int) { siglongjmp(escape, 1); }

int main(void) {
  int channel[2];
  CHECK(pipe(channel) == 0);
  signal(SIGALRM, leave);
  if (sigsetjmp(escape, 1)) printf("%lu\n", progress), jumps++;
  CHECK(!is_blocked(SIGALRM));
  if (jumps == 10) return 0;
  alarm_soon();
  if (jumps % 2) receive_word(channel[0]);
  for (;;) progress++;
}
