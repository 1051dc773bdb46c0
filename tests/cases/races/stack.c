// A race on a local variable that its own thread reaches through the stack pointer, on the first and a later stack.
// varies
// also: --order owner | --order access
#include "case.h"

static u64 intrude(long address) {
  for (long i = 0; racing(i, 20000); i++) WORD(address) = mix(WORD(address), 1);
  return 0;
}

static u64 own(long) {
  volatile u64 local = 0;
  pthread_t intruder = spawn(intrude, (long)&local);
  AWAIT(local);
  for (long i = 0; racing(i, 20000); i++) local = mix(local, 2);
  join(intruder);
  return local;
}

int main(void) { printf("%lx %lx\n", own(0), join(spawn(own, 0))); }
