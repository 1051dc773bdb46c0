// Once its pidfd is readable, a child can be collected without waiting. Event loops rely on that.
#include "case.h"
#include <poll.h>

int main(void) {
  for (int round = 0; round < 40; round++) {
    pid_t child = checked_fork();
    if (!child) _exit(5);
    struct pollfd ended = {.fd = syscall(SYS_pidfd_open, child, 0), .events = POLLIN};
    CHECK(ended.fd >= 0);
    while (poll(&ended, 1, 0) != 1) sched_yield();
    if (round % 2) {
      int status;
      CHECK(waitpid(child, &status, WNOHANG) == child && WEXITSTATUS(status) == 5);
    } else {
      siginfo_t report = {0};
      CHECK(waitid(P_PID, child, &report, WEXITED | WNOHANG) == 0 && report.si_status == 5);
    }
    close(ended.fd);
    say("%d\n", child);
  }
}
