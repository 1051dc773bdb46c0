// poll and select mark the ready descriptors, and select writes back the time left.
#include "case.h"
#include <poll.h>

static int quiet[2], busy[2];

static u64 send(long) { return send_word(busy[1], noise()), close(busy[1]); }

int main(void) {
  CHECK(pipe(quiet) == 0 && pipe(busy) == 0);
  struct pollfd watched[] = {{quiet[0], POLLIN, -1}, {busy[0], POLLIN, -1}, {-1, POLLIN, -1}};
  CHECK(poll(watched, 3, 1) == 0 && watched[1].revents == 0);
  pthread_t sender = spawn(send, 0);
  fd_set readable;
  FD_ZERO(&readable);
  FD_SET(quiet[0], &readable);
  FD_SET(busy[0], &readable);
  struct timeval left = {1000, 0};
  CHECK(select(busy[0] + 1, &readable, NULL, NULL, &left) == 1 && FD_ISSET(busy[0], &readable));
  CHECK(!FD_ISSET(quiet[0], &readable) && join(sender) == 0);
  CHECK(poll(watched, 3, -1) == 1 && watched[0].revents == 0 && watched[1].revents == (POLLIN | POLLHUP));
  printf("%ld %lx\n", left.tv_usec, receive_word(busy[0]));
}
