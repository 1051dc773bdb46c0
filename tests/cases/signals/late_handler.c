// A signal that was ignored when a thread fell asleep, or began to spin, reaches that thread once it has a handler.
// same-as-native
#include "case.h"

static volatile int handled, is_ready, is_done;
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
  is_done = 1;
  return handled > 0;
}

int main(void) {
  for (int round = 0; round < 8; round++) {
    signal(SIGCHLD, SIG_DFL), mask_signal(SIG_UNBLOCK, SIGCHLD);
    handled = is_ready = is_done = 0;
    pthread_t thread = spawn(await, round % 4);
    AWAIT(is_ready);
    usleep(20000);
    on_signal(SIGCHLD, count, 0), mask_signal(SIG_BLOCK, SIGCHLD);
    if (round < 4) pthread_kill(thread, SIGCHLD);
    else if (!checked_fork()) _exit(0);
    while (!handled) usleep(1000);
    // On a busy machine the signal may have come before the call.
    while (usleep(1000), !is_done) pthread_kill(thread, SIGCHLD);
    say("%lu\n", join(thread));
  }
}
