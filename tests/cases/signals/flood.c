// A program gets on under signals that come faster than ditto can deliver them, and none comes after its timer's end.
// expect: done
#include "case.h"
#include <sys/time.h>

static volatile long handled;
static void count(int, siginfo_t *, void *) { handled++; }

static void work(void) {
  int ends[2];
  long before = handled;
  CHECK(pipe(ends) == 0);
  for (volatile long i = 0; i < 1000000 || handled == before; i++) {}
  for (int i = 0; i < 300; i++) send_word(ends[1], getppid()), receive_word(ends[0]), is_blocked(SIGUSR1);
  for (int i = 0; i < 5; i++) {
    CHECK_FAILS(pause(), EINTR);
    on_signal(SIGUSR2, count, 0), mask_signal(SIG_BLOCK, SIGUSR2), mask_signal(SIG_UNBLOCK, SIGUSR2);
  }
}

int main(void) {
  on_signal(SIGALRM, count, SA_RESTART);
  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 20}, {0, 20}}, NULL) == 0);
  work();
  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
  long last = handled;
  CHECK(usleep(5000) == 0 && handled == last);

  on_signal(SIGUSR1, count, SA_RESTART);
  pid_t parent = getpid(), sender = checked_fork();
  while (!sender) {
    if (kill(parent, SIGUSR1)) _exit(0);
    for (u64 end = nanoseconds(CLOCK_MONOTONIC) + 20000; nanoseconds(CLOCK_MONOTONIC) < end;) {}
  }
  work();
  kill(sender, SIGKILL), status_of(sender), signal(SIGUSR1, SIG_DFL);
  CHECK(usleep(5000) == 0);
  puts("done");
}
