// A large write blocks until a reader has drained it, in pieces whose sizes depend on the schedule.
// also: --cores 1
#include "case.h"
#include <sys/ioctl.h>

static char bytes[300000], copy[sizeof bytes];

static u64 produce(long) {
  int end = open("fifo", O_WRONLY);
  CHECK(write(end, bytes, sizeof bytes) == sizeof bytes);
  return close(end);
}

int main(void) {
  u64 total = 0, sizes = 0;
  int waiting, channel[2];
  fill_with_noise(bytes, sizeof bytes);
  CHECK(mkfifo("fifo", 0600) == 0);
  pthread_t producer = spawn(produce, 0);
  int end = open("fifo", O_RDONLY);
  for (long count; (count = read(end, copy + total, sizeof copy - total)) > 0; total += count)
    sizes = mix(sizes, count);
  CHECK(join(producer) == 0 && total == sizeof bytes && memcmp(bytes, copy, total) == 0);

  CHECK(pipe2(channel, O_NONBLOCK) == 0 && fcntl(channel[0], F_SETPIPE_SZ, PAGE) == PAGE);
  CHECK_FAILS(read(channel[0], copy, 1), EAGAIN);
  CHECK(write(channel[1], bytes, sizeof bytes) == PAGE && ioctl(channel[0], FIONREAD, &waiting) == 0 &&
        waiting == PAGE);
  printf("%lx %lx\n", sizes, WORD(copy + 1000));
}
