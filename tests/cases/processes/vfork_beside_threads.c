// Only the calling thread waits for a vfork child: another one runs on, and races with the child.
// varies
#include "case.h"

static volatile u64 word, started, answered;

static u64 answer(long) {
  AWAIT(started);
  for (long i = 0; racing(i, 5000); i++) word = mix(word, 1);
  return answered = 1;
}

int main(void) {
  pthread_t thread = spawn(answer, 0);
  pid_t child = vfork();
  if (!child) {
    for (started = 1; !answered; sched_yield()) word = mix(word, 2);
    _exit(0);
  }
  CHECK(status_of(child) == 0 && join(thread));
  printf("%lx\n", word);
}
