// Writing to a pipe without a reader raises SIGPIPE, or fails with EPIPE where that is ignored.
// exit: 141
// expect: ^survived
#include "case.h"

int main(void) {
  int channel[2];
  CHECK(pipe(channel) == 0 && close(channel[0]) == 0 && signal(SIGPIPE, SIG_IGN) == SIG_DFL);
  CHECK_FAILS(write(channel[1], "x", 1), EPIPE);
  say("survived %lx\n", noise());
  signal(SIGPIPE, SIG_DFL);
  send_word(channel[1], 1);
}
