// A request times out, and its late reply is taken for the answer to the next.
// kind: time-out
// threads: 2
#include "bug.h"

#include <poll.h>

static int requests[2], replies[2];

static int serve(void) {
  close(requests[1]);
  for (char request; read(requests[0], &request, 1) == 1;)
    if (write(replies[1], &request, 1) != 1) return 1;
  return 0;
}

int main(void) {
  if (pipe(requests) || pipe(replies)) return 99;
  pid_t server = spawn(serve);
  for (char request = 0, reply; request < 3; request++) {
    if (write(requests[1], &request, 1) != 1) return 99;
    if (poll(&(struct pollfd){replies[0], POLLIN, 0}, 1, 50) == 0) continue;
    assert(read(replies[0], &reply, 1) == 1 && reply == request);
  }
  close(requests[1]);
  return status_of(server);
}
