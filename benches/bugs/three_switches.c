// A reader fails only if its two loads each fall into a different gap between a writer's stores.
// kind: order
// threads: 3
#include "bug.h"

enum { IDLE, OPENING, OPEN, CLOSING, CLOSED };
static atomic_int phase;

static void *session(void *unused) {
  for (int next = OPENING; next <= CLOSED; next++) phase = next;
  return unused;
}

static void *monitor(void *unused) {
  int before = phase, after = phase;
  assert(!(before == OPENING && after == CLOSING));
  return unused;
}

int main(void) { run_both(session, monitor); }
