// A C++ exception unwinds through the signal frame into the faulting function.
// flags: -fnon-call-exceptions
#include "case.h"

static int *volatile nowhere;

int main() {
  on_signal(SIGSEGV, [](int, siginfo_t *, void *context) { throw (u64)REGISTERS(context)[REG_RIP]; }, SA_NODEFER);
  int caught = 0;
  for (int i = 0; i < 3; i++) try {
      *nowhere = 1;
    } catch (u64 rip) {
      printf("%d %lx\n", caught++, rip);
    }
  CHECK(caught == 3);
}
