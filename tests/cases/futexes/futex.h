// The futex system call, and a way to know that threads are asleep in it.
#pragma once
#include "case.h"
#include <limits.h>
#include <linux/futex.h>

static inline long futex(volatile int *word, int operation, int value, long fourth, volatile int *second, int last) {
  return syscall(SYS_futex, word, operation, value, fourth, second, last);
}

// Requeueing a word's waiters onto the same word counts them and wakes none.
static inline void await_waiters(volatile int *word, long count) {
  AWAIT(futex(word, FUTEX_CMP_REQUEUE_PRIVATE, 0, INT_MAX, word, *word) == count);
}
