// A signal that a thread sends itself is handled before the call returns, also while another thread wants its memory.
// also: --order owner
#include "case.h"

#include <sys/syscall.h>

static __thread volatile long handled;
static volatile u64 shared;

static void handle(int) { handled++; }

static u64 work(long) {
  pid_t self = gettid();
  for (long i = 0; racing(i, 3000); i++) {
    shared++;
    CHECK(syscall(SYS_tkill, self, SIGUSR1) == 0 && handled == i + 1);
  }
  return shared;
}

int main(void) {
  signal(SIGUSR1, handle);
  printf("%lx\n", race(2, work));
}
