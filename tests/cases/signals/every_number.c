// Every signal is the program's to use: none is kept back for the recorder.
#include "case.h"

static volatile int last;

static void note(int number, siginfo_t *info, void *) {
  CHECK(info->si_signo == number && info->si_code == SI_USER && info->si_pid == getpid() && info->si_uid == getuid());
  last = number;
}

int main(void) {
  for (int number = 1; number <= SIGRTMAX; number++) {
    int kept_by_libc = number > SIGSYS && number < SIGRTMIN;
    if (number == SIGKILL || number == SIGSTOP || kept_by_libc) continue;
    on_signal(number, note, 0);
    CHECK(kill(getpid(), number) == 0 && last == number);
  }
  printf("%d\n", getpid());
}
