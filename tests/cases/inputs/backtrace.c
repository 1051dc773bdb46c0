// The stack holds the program's own return addresses, so the unwinder gets through it and through a signal frame.
// flags: -O0 -rdynamic
// expect: (?s)\(handle\+.*\(inner\+.*\(outer\+.*\(main\+
#include "case.h"
#include <execinfo.h>

void handle(int) {
  void *frames[32];
  backtrace_symbols_fd(frames, backtrace(frames, 32), STDOUT_FILENO);
}

void inner(void) { raise(SIGUSR1); }
void outer(void) { inner(); }

int main(void) {
  signal(SIGUSR1, handle);
  outer();
}
