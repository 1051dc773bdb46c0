// Two processes race on a shared mapping, with plain, locked and string instructions.
// varies
// also: --order relaxed
#include "case.h"

int main(void) {
  struct {
    volatile u64 racy, arrived;
    u64 exact;
    char text[300];
  } *shared = (void *)map(1, READ_WRITE, MAP_SHARED, -1);
  char copy[300];
  u64 seen = 0;
  pid_t child = checked_fork();
  __sync_fetch_and_add(&shared->arrived, 1);
  AWAIT(shared->arrived == 2);
  for (long i = 0; racing(i, 2000); i++) {
    shared->racy = mix(shared->racy, !child);
    seen = mix(seen, __sync_fetch_and_add(&shared->exact, 1));
    if (i % 20) continue;
    char *to = copy, *from = shared->text, *size = (char *)sizeof copy;
    asm volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
    memset(shared->text, seen, 100 + i % 200);
    seen = mix(seen, hash_bytes(copy, sizeof copy));
  }
  say("%lx %lx\n", seen, shared->racy);
  CHECK(!child || (status_of(child) == 0 && shared->exact == 4000));
}
