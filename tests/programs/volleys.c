// Says whether two threads ever run at the same instant, in up to as many rounds as the argument says.
//
// In a round they pass a ball back and forth, spinning, with no system call in between. If they take turns on a core,
// each pass needs one of them to be switched out. So a round in which the kernel has switched neither proves that
// both ran at once. Load only spoils rounds, and then there is another.
#include "case.h"
#include <sys/resource.h>

enum { PASSES = 8 };
static long rounds, ball;
static int undisturbed[2];

static long switches(void) {
  struct rusage usage;
  CHECK(getrusage(RUSAGE_THREAD, &usage) == 0);
  return usage.ru_nvcsw + usage.ru_nivcsw;
}

static void pass(long id, int times) {
  for (int i = 0; i < times; i++) {
    while (__atomic_load_n(&ball, __ATOMIC_ACQUIRE) % 2 != id) continue;
    __atomic_add_fetch(&ball, 1, __ATOMIC_RELEASE);
  }
}

// Each takes every other CPU. On a busy machine, the kernel could keep both on the same one for seconds.
static void keep_apart(long id) {
  cpu_set_t cpus;
  CHECK(sched_getaffinity(0, sizeof cpus, &cpus) == 0 && CPU_COUNT(&cpus) >= 2);
  for (long cpu = 0, seen = 0; cpu < CPU_SETSIZE; cpu++)
    if (CPU_ISSET(cpu, &cpus) && seen++ % 2 != id) CPU_CLR(cpu, &cpus);
  CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

static u64 play(long id) {
  keep_apart(id);
  for (long round = 0; round < rounds; round++) {
    long before = switches();
    pass(id, PASSES);
    undisturbed[id] = switches() == before;
    // After two more, each has seen the other's verdict.
    pass(id, 2);
    if (undisturbed[0] && undisturbed[1]) return 1;
  }
  return 0;
}

int main(int count, char **arguments) {
  CHECK(count == 2);
  rounds = atol(arguments[1]);
  pthread_t other = spawn(play, 1);
  u64 together = play(0);
  CHECK(join(other) == together);
  puts(together ? "at once" : "in turns");
}
