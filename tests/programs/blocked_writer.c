// Blocks in one write to standard output, and wipes the buffer meanwhile, so that only the engine still has its bytes.
// The write goes on when whoever reads the output does. Says "wiped" on the file named by its argument.
#include "../cases/case.h"
#include <sys/ioctl.h>

static char buffer[1 << 20];

static u64 write_buffer(long size) { return write(STDOUT_FILENO, buffer, size); }

int main(int argc, char **argv) {
  CHECK(argc == 2);
  fill_with_noise(buffer, sizeof buffer);
  pthread_t writer = spawn(write_buffer, sizeof buffer);
  int written;
  AWAIT(ioctl(STDOUT_FILENO, FIONREAD, &written) == 0 && written > 0);
  memset(buffer, 0, sizeof buffer);
  file_with(argv[1], "wiped", 5);
  return join(writer) != sizeof buffer;
}
