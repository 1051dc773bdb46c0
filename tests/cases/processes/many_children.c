// Forty children are alive at once, and are reaped in whatever order they end.
#include "case.h"

int main(void) {
  int gate[2], status, sum = 0;
  CHECK(pipe(gate) == 0);
  for (int i = 0; i < 40; i++)
    if (!checked_fork()) _exit(receive_word(gate[0]));
  for (int i = 0; i < 40; i++) send_word(gate[1], i);
  for (pid_t child; (child = wait(&status)) > 0; sum += WEXITSTATUS(status)) printf("%d %d\n", child, status);
  CHECK(errno == ECHILD && sum == 39 * 40 / 2);
}
