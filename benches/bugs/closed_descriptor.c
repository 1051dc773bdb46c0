// A descriptor is closed between another thread's check and its write.
// kind: order
// threads: 3
#include "bug.h"

static int channel[2];
static atomic_int is_open = 1;

static void *sender(void *unused) {
  if (is_open) assert(write(channel[1], "x", 1) == 1);
  return unused;
}

static void *closer(void *unused) {
  work(1000000);
  is_open = 0;
  close(channel[1]);
  return unused;
}

int main(void) {
  if (pipe(channel) != 0) return 99;
  run_both(sender, closer);
}
