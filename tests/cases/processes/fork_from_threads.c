// Threads fork while others race and allocate; each child has one thread and starts more.
// varies
// also: --order owner | --order access | --cores 1 | --chaos
#include "case.h"

static volatile u64 word;

static u64 churn(long id) {
  for (long i = 0; racing(i, 3000); i++) word = mix(word, id), free(memset(malloc(2000), 0, 8));
  return word;
}

static u64 work(long id) {
  if (id >= 2) return churn(id);
  for (int i = 0; i < 2; i++) {
    pid_t child = checked_fork();
    if (!child) say("child %lx\n", race(2, churn)), _exit(7);
    CHECK(status_of(child) == 7);
  }
  return word;
}

int main(void) { say("%lx\n", race(4, work)); }
