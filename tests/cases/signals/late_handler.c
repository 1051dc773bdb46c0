// A signal that was ignored when a thread fell asleep, or began to spin, reaches that thread once it has a handler.
// same-as-native
#include "case.h"

static volatile int handled, is_ready;
static void count(int, siginfo_t *, void *) { handled++; }

static u64 await(long way) {
  sigset_t nothing;
  int ends[2];
  sigemptyset(&nothing);
  CHECK(pipe(ends) == 0);
  is_ready = 1;
  if (way == 0) CHECK_FAILS(pause(), EINTR);
  if (way == 1) CHECK_FAILS(sigsuspend(&nothing), EINTR);
  if (way == 2) CHECK_FAILS(read(ends[0], ends, 1), EINTR);
  while (way == 3 && !handled) {}
  return handled;
}

int main(void) {
  for (int round = 0; round < 8; round++) {
    signal(SIGCHLD, SIG_DFL), mask_signal(SIG_UNBLOCK, SIGCHLD);
    handled = is_ready = 0;
    pthread_t thread = spawn(await, round % 4);
    AWAIT(is_ready);
    usleep(50000);
    on_signal(SIGCHLD, count, 0), mask_signal(SIG_BLOCK, SIGCHLD);
    if (round < 4) pthread_kill(thread, SIGCHLD);
    else if (!checked_fork()) _exit(0);
    say("%lu\n", join(thread));
  }
}
