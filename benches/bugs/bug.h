// Shared by the programs in this folder. Each has one bug, and fails by aborting, crashing or deadlocking.
// Its opening comment may hold `kind:`, `threads:`, `flags:` and `started-by: shell`, which ../hunt.py reads.

#pragma once

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

typedef void *routine(void *);

static inline pthread_t start(routine *body, long argument) {
  pthread_t thread;
  if (pthread_create(&thread, NULL, body, (void *)argument) != 0) exit(99);
  return thread;
}

static inline void join(pthread_t thread) { pthread_join(thread, NULL); }

// Runs `count` threads, each given its index, and waits for them.
static inline void run_many(routine *body, long count) {
  pthread_t threads[count];
  for (long i = 0; i < count; i++) threads[i] = start(body, i);
  for (long i = 0; i < count; i++) join(threads[i]);
}

static inline void run_both(routine *first, routine *second) {
  pthread_t one = start(first, 0), other = start(second, 1);
  join(one);
  join(other);
}

// Runs `body` in a new process, which exits with its result.
static inline pid_t spawn(int (*body)(void)) {
  pid_t child = fork();
  if (child < 0) exit(99);
  if (!child) _exit(body());
  return child;
}

static inline int status_of(pid_t child) {
  int status;
  while (waitpid(child, &status, 0) < 0)
    if (errno != EINTR) exit(99);
  return status;
}

// Private computation, about a nanosecond a step, even where ../sketch.py instruments the rest.
#if __has_attribute(no_sanitize_coverage)
__attribute__((no_sanitize_coverage))
#endif
static inline void work(long steps) {
  for (long i = 0; i < steps; i++) __asm__ volatile("");
}

#define LOCKED(mutex, ...)        \
  do {                            \
    pthread_mutex_lock(mutex);    \
    __VA_ARGS__;                  \
    pthread_mutex_unlock(mutex);  \
  } while (0)
