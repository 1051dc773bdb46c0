// Data is handed over by a pipe, a copy of a socket, an eventfd, and epoll.
#include "../pair.h"

#include <sys/epoll.h>
#include <sys/socket.h>

static int ends[2], sockets[2], event, poller;
long data[4];

static void sender(void) {
  data[0] = 1, send_word(ends[1], 1);
  data[1] = 1, send_word(dup(sockets[1]), 1);
  data[2] = 1, send_word(event, 1);
  struct epoll_event wish = {EPOLLOUT, {0}};
  data[3] = 1, CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, ends[1], &wish) == 0);
}

static void receiver(void) {
  struct epoll_event seen;
  receive_word(ends[0]), CHECK(data[0]);
  receive_word(sockets[0]), CHECK(data[1]);
  receive_word(event), CHECK(data[2]);
  CHECK(epoll_wait(poller, &seen, 1, -1) == 1 && data[3]);
}

int main(void) {
  CHECK(pipe(ends) == 0 && socketpair(AF_UNIX, SOCK_STREAM, 0, sockets) == 0);
  event = eventfd(0, 0), poller = epoll_create1(0);
  together(sender, receiver);
}
