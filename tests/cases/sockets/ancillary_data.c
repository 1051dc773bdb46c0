// A child receives standard output as a descriptor over a socket, with the sender's credentials, and prints to it.
// expect: ^passed by \d+$
#include "case.h"
#include <sys/socket.h>

int main(void) {
  int ends[2], passed = STDOUT_FILENO;
  _Alignas(struct cmsghdr) char control[128] = {0}, byte = 0;
  struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1, .msg_control = control};
  CHECK(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends) == 0);
  CHECK(setsockopt(ends[1], SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) == 0);
  pid_t child = checked_fork();
  if (child) {
    struct cmsghdr *rights = (void *)control;
    *rights = (struct cmsghdr){CMSG_LEN(sizeof passed), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(rights), &passed, sizeof passed);
    message.msg_controllen = CMSG_SPACE(sizeof passed);
    CHECK(sendmsg(ends[0], &message, 0) == 1);
    return status_of(child);
  }
  struct ucred sender = {0};
  message.msg_controllen = sizeof control;
  CHECK(recvmsg(ends[1], &message, 0) == 1 && message.msg_controllen < sizeof control);
  for (struct cmsghdr *part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part))
    if (part->cmsg_type == SCM_RIGHTS)
      memcpy(&passed, CMSG_DATA(part), sizeof passed);
    else
      memcpy(&sender, CMSG_DATA(part), sizeof sender);
  CHECK(passed > ends[1] && sender.pid == getppid());
  dprintf(passed, "passed by %d\n", sender.pid);
}
