// Sends every signal to its own process group, which must be in a session of its own, and ends by killing the group.
#include "../cases/case.h"

static volatile int handled[65];
static void count(int number, siginfo_t *, void *) { handled[number]++; }

int main(void) {
  for (int number = 1; number <= SIGRTMAX; number++) {
    if (number == SIGKILL || number == SIGSTOP || (number > SIGSYS && number < SIGRTMIN)) continue;
    on_signal(number, count, SA_RESTART);
    CHECK(kill(0, number) == 0 && handled[number] == 1);
  }
  pid_t parent = getpid(), waker = checked_fork();
  if (!waker) {
    setpgid(0, 0);
    while (usleep(50000), kill(parent, SIGCONT) == 0) {}
    _exit(0);
  }
  CHECK(setpgid(waker, waker) == 0 && kill(0, SIGSTOP) == 0);
  kill(waker, SIGKILL), status_of(waker);
  CHECK(handled[SIGTERM] == 1 && handled[SIGRTMIN] == 1);
  if (!checked_fork())
    for (;;) pause();
  say("survived\n");
  kill(0, SIGKILL);
}
