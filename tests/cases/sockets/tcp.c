// Clients on threads talk to a loopback server, in an order that the kernel decides.
#include "case.h"
#include <arpa/inet.h>
#include <netinet/tcp.h>

static struct sockaddr_in address = {.sin_family = AF_INET};

static u64 client(long) {
  int server = socket(AF_INET, SOCK_STREAM, 0), option = 1;
  u64 value = noise(), reply[2];
  CHECK(setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &option, sizeof option) == 0);
  CHECK(connect(server, (void *)&address, sizeof address) == 0);
  CHECK(getsockopt(server, SOL_SOCKET, SO_ERROR, &option, &(socklen_t){sizeof option}) == 0 && option == 0);
  CHECK(send(server, &value, 8, 0) == 8 && shutdown(server, SHUT_WR) == 0);
  CHECK(recv(server, reply, sizeof reply, MSG_WAITALL) == 8 && reply[0] == value + 1);
  return close(server);
}

int main(void) {
  int listener = socket(AF_INET, SOCK_STREAM, 0);
  address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  CHECK(bind(listener, (void *)&address, sizeof address) == 0 && listen(listener, 8) == 0);
  CHECK(getsockname(listener, (void *)&address, &(socklen_t){sizeof address}) == 0);
  pthread_t clients[] = {spawn(client, 0), spawn(client, 0), spawn(client, 0)};
  for (int i = 0; i < 3; i++) {
    struct sockaddr_in accepted, peer;
    int connection = accept4(listener, (void *)&accepted, &(socklen_t){sizeof accepted}, SOCK_CLOEXEC);
    CHECK(getpeername(connection, (void *)&peer, &(socklen_t){sizeof peer}) == 0 && peer.sin_port == accepted.sin_port);
    u64 value = receive_word(connection);
    send_word(connection, value + 1), close(connection);
    printf("%d %lx\n", ntohs(peer.sin_port), value);
  }
  for (int i = 0; i < 3; i++) CHECK(join(clients[i]) == 0);
}
