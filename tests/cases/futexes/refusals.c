// Bad arguments fail as they do natively, and with the error that Linux finds first.
// same-as-native
#include "futex.h"

static void show(long result) { say("%ld\n", result < 0 ? -errno : result); }

int main(void) {
  static volatile int words[4];
  volatile int *odd = (volatile int *)((char *)words + 1), *unmapped = (volatile int *)PAGE, *kernel = (volatile int *)-8;
  long bad_time = (long)&(struct timespec){0, 1000000000}, negative = (long)&(struct timespec){-1, 0};
  show(futex(words, FUTEX_WAIT, 1, bad_time, NULL, 0));
  show(futex(words, FUTEX_WAIT_BITSET_PRIVATE, 1, negative, NULL, -1));
  show(futex(words, FUTEX_LOCK_PI_PRIVATE, 0, bad_time, NULL, 0));
  show(futex(odd, FUTEX_WAIT, 0, 8, NULL, 0));
  show(futex(words, FUTEX_WAKE | FUTEX_CLOCK_REALTIME, 1, 0, NULL, 0));
  show(futex(odd, 99, 0, 0, NULL, 0));
  show(futex(words, FUTEX_FD, 0, 0, NULL, 0));
  show(futex(unmapped, FUTEX_WAKE, 1, 0, NULL, 0));
  show(futex(unmapped, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0));
  show(futex(kernel, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0));
  show(futex(words, FUTEX_REQUEUE_PRIVATE, 1, 1, odd, 0));
  show(futex(words, FUTEX_CMP_REQUEUE, 1, 1, unmapped, 0));
  show(futex(words, FUTEX_WAKE_OP_PRIVATE, 1, 1, odd, 0));
  show(futex(words, FUTEX_WAKE_OP_PRIVATE, 1, 1, words + 1, FUTEX_OP(FUTEX_OP_SET, 7, 9, 0))), show(words[1]);
  show(futex(words, FUTEX_UNLOCK_PI_PRIVATE, 0, 0, NULL, 0));
  long head, size;
  show(syscall(SYS_get_robust_list, FUTEX_TID_MASK, &head, &size));
}
