// A new thread follows only what came before its creation.
#include "../pair.h"

int early, late;

static u64 child(long id) {
  await_cue(1);
  say("%d\n", early);
  return late + id;  // RACE a
}

int main(void) {
  early = 1;
  pthread_t thread = spawn(child, 0);
  late = 1;  // RACE a
  give_cue(1);
  join(thread);
}
