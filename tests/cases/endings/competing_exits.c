// Several threads call _exit at once with different statuses, and the winner's is the one that the parent sees.
#include "case.h"

static u64 leave(long id) { _exit(10 + id); }

int main(void) {
  for (int i = 0; i < 5; i++) {
    pid_t child = checked_fork();
    if (!child) race(3, leave);
    int status = status_of(child);
    CHECK(status >= 10 && status <= 12);
    say("%d\n", status);
  }
}
