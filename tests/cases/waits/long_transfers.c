// A blocking write larger than any buffer is whole, and so is a read with MSG_WAITALL, over every kind of stream.
#include "case.h"
#include <arpa/inet.h>
#include <sys/socket.h>

enum { SIZE = 3 << 20 };
static unsigned char sent[SIZE], received[SIZE];

static void transfer(int ends[2], int is_socket) {
  pid_t child = checked_fork();
  if (!child) _exit(write(ends[1], sent, SIZE) != SIZE);
  close(ends[1]);
  if (is_socket) CHECK(recv(ends[0], received, SIZE, MSG_WAITALL) == SIZE);
  for (long done = 0, count; !is_socket && done < SIZE; done += count) CHECK((count = read(ends[0], received + done, SIZE - done)) > 0);
  CHECK(status_of(child) == 0 && read(ends[0], received, 1) == 0 && memcmp(sent, received, SIZE) == 0);
  CHECK(!(fcntl(ends[0], F_GETFL) & O_NONBLOCK));
}

int main(void) {
  int ends[2];
  fill_with_noise(sent, SIZE);
  CHECK(pipe(ends) == 0);
  transfer(ends, 0);
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
  transfer(ends, 1);

  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  socklen_t size = sizeof address;
  int listener = socket(AF_INET, SOCK_STREAM, 0);
  CHECK(bind(listener, (void *)&address, size) == 0 && listen(listener, 1) == 0 && getsockname(listener, (void *)&address, &size) == 0);
  CHECK(connect(ends[1] = socket(AF_INET, SOCK_STREAM, 0), (void *)&address, size) == 0);
  CHECK((ends[0] = accept(listener, NULL, NULL)) >= 0);
  transfer(ends, 1);

  // A pipe takes single bytes until its last page is full, long after poll has stopped calling it writable.
  CHECK(pipe(ends) == 0 && fcntl(ends[1], F_SETPIPE_SZ, PAGE) == PAGE);
  for (int i = 0; i < PAGE; i++) CHECK(write(ends[1], "x", 1) == 1);
  say("%lx\n", hash_bytes(received, 64));
}
