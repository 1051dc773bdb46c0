// Of several readers, one has not been joined.
#include "../pair.h"

int value;

static u64 joined(long id) { return value + id; }

static u64 straggler(long id) {
  say("%d\n", value);  // RACE a
  give_cue(1);
  return id;
}

int main(void) {
  pthread_t last = spawn(straggler, 0);
  await_cue(1);
  join(spawn(joined, 0)), join(spawn(joined, 1));
  value = 1;  // RACE a
  join(last);
}
