// A named socket, with a receive time-out, the peer's credentials, and a peer that goes away.
#include "case.h"
#include <sys/socket.h>
#include <sys/un.h>

int main(void) {
  struct sockaddr_un address = {AF_UNIX, "socket"}, reported;
  struct ucred peer;
  socklen_t size = sizeof reported;
  int listener = socket(AF_UNIX, SOCK_STREAM, 0), client = socket(AF_UNIX, SOCK_STREAM, 0);
  CHECK(bind(listener, (void *)&address, sizeof address) == 0);
  CHECK_FAILS(connect(client, (void *)&address, sizeof address), ECONNREFUSED);
  CHECK(listen(listener, 1) == 0 && connect(client, (void *)&address, sizeof address) == 0);
  int server = accept(listener, NULL, NULL);
  CHECK(getpeername(client, (void *)&reported, &size) == 0 && size == 9 && strcmp(reported.sun_path, "socket") == 0);
  CHECK(getsockopt(server, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) == 0 && peer.pid == getpid());
  CHECK(setsockopt(client, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 1000}, sizeof(struct timeval)) == 0);
  CHECK_FAILS(recv(client, &size, 1, 0), EAGAIN);
  CHECK(close(server) == 0 && recv(client, &size, 1, 0) == 0);
  CHECK_FAILS(send(client, "x", 1, MSG_NOSIGNAL), EPIPE);
  printf("%d\n", peer.pid);
}
