// A local variable that another thread is given.
// also: -O0
#include "../pair.h"

static u64 fill(long address) {
  *(int *)address = 1;  // RACE a
  give_cue(1);
  return 0;
}

int main(void) {
  volatile int local = 0;
  pthread_t thread = spawn(fill, (long)&local);
  await_cue(1);
  local = 2;  // RACE a
  join(thread);
}
