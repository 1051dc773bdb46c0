// SIGCHLD, waitid, wait4 and a pidfd all describe a crashed child, and no stranger is among the children.
#include "case.h"
#include <poll.h>
#include <sys/resource.h>

static volatile pid_t reported;

static void note(int, siginfo_t *info, void *) { reported = info->si_status == SIGSEGV ? info->si_pid : -1; }

int main(void) {
  siginfo_t info;
  struct rusage usage;
  int status;
  CHECK_FAILS(waitpid(-1, NULL, WNOHANG | __WALL), ECHILD);
  on_signal(SIGCHLD, note, SA_RESTART);
  pid_t child = checked_fork();
  if (!child) WORD(noise() % 8 + PAGE) = 1;
  AWAIT(reported);
  CHECK(poll(&(struct pollfd){syscall(SYS_pidfd_open, child, 0), POLLIN, 0}, 1, 0) == 1);
  CHECK(reported == child && waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0 && info.si_status == SIGSEGV);
  CHECK(wait4(child, &status, 0, &usage) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
  printf("%d %ld\n", child, usage.ru_maxrss);
}
