// Loopback datagrams in batches; a datagram or an address that does not fit reports its full length.
#include "case.h"
#include <arpa/inet.h>

int main(void) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  int own = socket(AF_INET, SOCK_DGRAM, 0);
  CHECK(bind(own, (void *)&address, sizeof address) == 0);
  CHECK(getsockname(own, (void *)&address, &(socklen_t){sizeof address}) == 0);
  CHECK(connect(own, (void *)&address, sizeof address) == 0);

  u64 words[2] = {noise(), noise()}, start[2] = {0, 7}, sender[2] = {0, 7};
  struct iovec parts[] = {{words, 16}, {words + 1, 8}};
  struct mmsghdr batch[2] = {{.msg_hdr = {.msg_iov = parts, .msg_iovlen = 1}},
                             {.msg_hdr = {.msg_iov = parts + 1, .msg_iovlen = 1}}};
  CHECK(sendmmsg(own, batch, 2, 0) == 2 && batch[0].msg_len == 16 && batch[1].msg_len == 8);

  socklen_t size = 8;
  CHECK(recvfrom(own, start, 8, MSG_PEEK | MSG_TRUNC, (void *)sender, &size) == 16 && size == sizeof address);
  CHECK(start[0] == words[0] && start[1] == 7 && sender[0] == WORD(&address) && sender[1] == 7);
  parts[0] = (struct iovec){start + 1, 8}, parts[1] = (struct iovec){sender, 16};
  CHECK(recvmmsg(own, batch, 2, 0, NULL) == 2 && batch[0].msg_hdr.msg_flags == MSG_TRUNC && batch[1].msg_len == 8);
  CHECK(start[1] == words[0] && sender[0] == words[1]);
  printf("%d %lx\n", ntohs(address.sin_port), sender[0]);
}
