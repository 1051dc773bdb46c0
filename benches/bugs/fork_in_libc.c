// A thread forks while another holds a lock inside the C library, which the child then needs.
// kind: processes
// threads: 3
#include "bug.h"

static int tell_time(void) {
  struct tm parts;
  return gmtime_r(&(time_t){0}, &parts) == NULL;
}

static void *log_lines(void *unused) {
  for (int line = 0; line < 3; line++) tell_time();
  return unused;
}

int main(void) {
  tell_time();
  pthread_t logger = start(log_lines, 0);
  work(2000000);
  status_of(spawn(tell_time));
  join(logger);
}
