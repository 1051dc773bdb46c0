// A process with one thread runs without memory checks, so instructions need testing both ways.
#pragma once
#include "machine.h"

// Runs body(0) on the only thread, then body(0) and body(1) side by side.
static inline u64 alone_then_racing(u64 (*body)(long)) {
  u64 alone = body(0);
  return mix(alone, race(2, body));
}

// Runs body(0) on the only thread, then on a second thread, then on the first again, which has lost its memory.
static inline u64 alone_then_in_turns(u64 (*body)(long)) {
  u64 alone = body(0), second = join(spawn(body, 0));
  return mix(mix(alone, second), body(0));
}
