// POSIX timers that signal the process or start a thread, and a profiling timer that counts CPU time.
// varies
#include "case.h"
#include <sys/time.h>

static volatile long fired, spins;

static void on_timer(int, siginfo_t *info, void *) { fired = info->si_code == SI_TIMER ? info->si_value.sival_int : 3; }
static void in_thread(union sigval value) { fired = value.sival_int; }

static void await_timer(struct sigevent event) {
  timer_t timer;
  struct itimerspec left;
  CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
  CHECK(timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 300000}, NULL) == 0);
  while (fired != event.sigev_value.sival_int) spins++;
  CHECK(timer_gettime(timer, &left) == 0 && left.it_value.tv_nsec == 0 && timer_delete(timer) == 0);
}

int main(void) {
  on_signal(SIGUSR1, on_timer, 0), on_signal(SIGPROF, on_timer, 0);
  await_timer((struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1, .sigev_value.sival_int = 1});
  await_timer(
      (struct sigevent){.sigev_notify = SIGEV_THREAD, .sigev_notify_function = in_thread, .sigev_value.sival_int = 2});
  CHECK(setitimer(ITIMER_PROF, &(struct itimerval){.it_value.tv_usec = 1000}, NULL) == 0);
  while (fired != 3) spins++;
  CHECK(alarm(1000) == 0 && alarm(0) > 0);
  printf("%ld\n", spins);
}
