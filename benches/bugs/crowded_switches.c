// Two of 32 threads have to take turns three times, while the rest update a counter.
// kind: order
// threads: 33
#include "bug.h"

static atomic_int request, reply, heartbeats;

static void *member(void *index) {
  for (int i = 0; i < 4; i++) heartbeats++;
  if ((long)index == 9) {
    request = 1;
    int seen = reply;
    request = seen ? 2 : 0;
    request = 0;
  } else if ((long)index == 23 && request == 1) {
    reply = 1;
    assert(request != 2);
  }
  return NULL;
}

int main(void) { run_many(member, 32); }
