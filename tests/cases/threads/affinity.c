// A program that pins its threads to one CPU gets what it asked for, and still makes progress.
// varies
#include "case.h"

static volatile u64 word;

static u64 work(long id) {
  cpu_set_t allowed;
  CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
  CHECK(CPU_COUNT(&allowed) == 1 && CPU_ISSET(sched_getcpu(), &allowed));
  for (long i = 0; racing(i, 10000); i++) word = mix(word, id);
  return word;
}

int main(void) {
  cpu_set_t one;
  CPU_ZERO(&one);
  int cpu = sched_getcpu();
  CPU_SET(cpu, &one);
  CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
  printf("%lx\n", race(3, work));
}
