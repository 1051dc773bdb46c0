// Every kind of timer and time limit ends no earlier than it was told to, by the clocks and by the times of files.
#include "case.h"
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/timerfd.h>

enum { MILLISECOND = 1000000 };
static u64 start;
static volatile int signal_code;

static void note(int number, siginfo_t *info, void *context) { (void)number, (void)context, signal_code = info->si_code; }

static void took(u64 milliseconds) {
  u64 now = nanoseconds(CLOCK_MONOTONIC);
  CHECK(now - start >= milliseconds * MILLISECOND);
  start = nanoseconds(CLOCK_MONOTONIC);
}

static u64 touch(void) {
  struct stat status;
  int file = open("stamp", O_WRONLY | O_CREAT, 0600);
  CHECK(write(file, "x", 1) == 1 && fstat(file, &status) == 0 && close(file) == 0);
  return status.st_mtim.tv_sec * 1000000000ul + status.st_mtim.tv_nsec;
}

int main(void) {
  sigset_t alarm_only, none;
  sigemptyset(&none), sigemptyset(&alarm_only), sigaddset(&alarm_only, SIGALRM);
  sigprocmask(SIG_BLOCK, &alarm_only, NULL);
  sigaction(SIGALRM, &(struct sigaction){.sa_sigaction = note, .sa_flags = SA_SIGINFO}, NULL);
  u64 first_stamp = touch(), count;
  took(0);

  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 10000}}, NULL) == 0);
  CHECK_FAILS(sigsuspend(&none), EINTR);
  CHECK(signal_code == SI_KERNEL && alarm(100) == 0 && alarm(0) > 90);
  took(10);

  timer_t timer;
  siginfo_t info;
  struct itimerspec soon = {.it_value = {0, 10 * MILLISECOND}}, often = {{0, 2 * MILLISECOND}, {0, 2 * MILLISECOND}};
  CHECK(timer_create(CLOCK_MONOTONIC, NULL, &timer) == 0 && timer_settime(timer, 0, &soon, NULL) == 0);
  CHECK(sigwaitinfo(&alarm_only, &info) == SIGALRM && info.si_code == SI_TIMER);
  CHECK(timer_gettime(timer, &soon) == 0 && soon.it_value.tv_nsec == 0);
  took(10);

  int ticks = timerfd_create(CLOCK_MONOTONIC, 0), set = epoll_create1(0);
  CHECK(timerfd_settime(ticks, 0, &often, NULL) == 0 && epoll_ctl(set, EPOLL_CTL_ADD, dup(ticks), &(struct epoll_event){.events = EPOLLIN}) == 0);
  CHECK(epoll_wait(set, &(struct epoll_event){0}, 1, -1) == 1);
  took(2);
  usleep(10000);
  CHECK(read(ticks, &count, 8) == 8 && count >= 6);
  CHECK(timerfd_gettime(ticks, &soon) == 0 && soon.it_interval.tv_sec == 0 && soon.it_interval.tv_nsec == 2 * MILLISECOND);
  took(10);

  int ends[2];
  struct timeval limit = {0, 20000};
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) == 0);
  CHECK_FAILS(read(ends[0], &count, 8), EAGAIN);
  took(10);
  fd_set readable;
  FD_ZERO(&readable);
  FD_SET(ends[0], &readable);
  CHECK(select(ends[0] + 1, &readable, NULL, NULL, &limit) == 0 && limit.tv_usec == 0 && !FD_ISSET(ends[0], &readable));
  took(20);

  u64 stamp = touch();
  CHECK(stamp - first_stamp >= 50 * MILLISECOND && stamp <= nanoseconds(CLOCK_REALTIME));
  say("%lx\n", noise());
}
