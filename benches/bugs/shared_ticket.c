// Two processes draw tickets from shared memory without a lock.
// kind: processes
// threads: 3
#include "bug.h"

static volatile int *next_ticket;

static int draw(void) {
  int ticket = *next_ticket;
  *next_ticket = ticket + 1;
  return ticket;
}

int main(void) {
  next_ticket = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  pid_t first = spawn(draw), second = spawn(draw);
  assert(status_of(first) != status_of(second));
}
