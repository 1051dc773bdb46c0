// What the race cases share.
#pragma once
#include "case.h"

#include <poll.h>
#include <sys/eventfd.h>

// Keeps a function's accesses where the source has them.
#define APART __attribute__((noipa))

// A cue puts two threads in order without synchronising them, since neither detector takes `poll` for a receive.
static int cues[4];

__attribute__((constructor)) static void make_cues(void) {
  for (int i = 0; i < COUNT(cues); i++) CHECK((cues[i] = eventfd(0, 0)) >= 0);
}

static inline void give_cue(int number) { send_word(cues[number], 1); }

static inline void await_cue(int number) {
  struct pollfd cue = {cues[number], POLLIN, 0};
  CHECK(poll(&cue, 1, -1) == 1);
}

static inline u64 call_and_cue(long function) {
  ((void (*)(void))function)();
  give_cue(0);
  return 0;
}

// Runs `first` in a new thread and `second` in this one at the same time.
static inline void together(void (*first)(void), void (*second)(void)) {
  pthread_t thread = spawn(call_and_cue, (long)first);
  second();
  join(thread);
}

// The same, but `second` starts when `first` is over. It uses cue 0, so it works once.
static inline void in_turn(void (*first)(void), void (*second)(void)) {
  pthread_t thread = spawn(call_and_cue, (long)first);
  await_cue(0);
  second();
  join(thread);
}
