// Without SA_RESTART a blocked call fails with EINTR; sleeps and polls do so even with it.
#include "machine.h"
#include <poll.h>
#include <sys/epoll.h>

static volatile u64 ticks;

// A signal that comes before the call blocks is followed by another.
static void tick(int, siginfo_t *, void *) { ticks++, alarm_soon(); }

int main(void) {
  int channel[2], poller = epoll_create1(0);
  static char large[1 << 20];
  CHECK(pipe(channel) == 0);
  on_signal(SIGALRM, tick, 0);
  alarm_soon();
  CHECK_FAILS(read(channel[0], large, 1), EINTR);
  on_signal(SIGALRM, tick, SA_RESTART);
  struct timespec left = {0};
  CHECK_FAILS(nanosleep(&(struct timespec){1000, 0}, &left), EINTR);
  CHECK(left.tv_sec > 0);
  CHECK_FAILS(poll(&(struct pollfd){channel[0], POLLIN, 0}, 1, -1), EINTR);
  CHECK_FAILS(epoll_wait(poller, &(struct epoll_event){0}, 1, -1), EINTR);
  CHECK_FAILS(pause(), EINTR);
  long written = write(channel[1], large, sizeof large);
  CHECK(written > 0 && written < (long)sizeof large);
  printf("%lu %ld %ld\n", ticks, left.tv_nsec, written);
}
