// Only the wake-up orders the two threads.
// without-sanitizer: it does not see futexes
#include "../pair.h"

#include <linux/futex.h>

static int word;
long data;

static void waker(void) {
  data = 1;
  AWAIT(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0) == 1);
}

static void sleeper(void) {
  CHECK(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL, NULL, 0) == 0);
  CHECK(data == 1);
}

int main(void) { together(waker, sleeper); }
