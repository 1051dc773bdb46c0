// Threads load and store random fields of shared objects, with no synchronisation.
// Arguments: threads, accesses per thread, loads per store, fields per object, objects, ring.
// With ring = 1 the objects are divided into one arc per thread, and a thread sweeps its own arc and the next in order.
#include "bench.h"
#include <string.h>

enum { LINE = 64, ACCESSES_PER_VISIT = 16 };
static long threads, accesses, loads_per_store, fields, count, ring;
static volatile uint64_t **objects;
static pthread_barrier_t start;

static uint64_t below(uint32_t random, uint64_t limit) { return random * limit >> 32; }

static uint64_t work(long rank) {
  // Local copies leave the fields as nearly the only shared memory that the loop touches.
  const long total = accesses, period = loads_per_store + 1, width = fields, all = count, sweeps = ring;
  const long first = all * rank / threads, span = 2 * all / threads;
  volatile uint64_t **const table = objects;
  uint64_t state = rank, seen = 0;
  pthread_barrier_wait(&start);
  for (long i = 0, until_store = period; i < total; i++) {
    long object = sweeps ? (first + i / ACCESSES_PER_VISIT % span) % all : (long)below(draw(&state), all);
    volatile uint64_t *field = table[object] + below(draw(&state), width);
    if (--until_store) {
      seen = digest_of(seen, *field);
    } else {
      *field = seen + state;
      until_store = period;
    }
  }
  return seen;
}

int main(int, char **words) {
  long *settings[] = {&threads, &accesses, &loads_per_store, &fields, &count, &ring};
  for (size_t i = 0; i < sizeof settings / sizeof *settings; i++) *settings[i] = next_number(&words);
  if (threads < 1 || loads_per_store < 0 || fields < 1 || count < (ring ? threads : 1)) errx(2, "impossible arguments");
  size_t size = (fields * sizeof(uint64_t) + LINE - 1) / LINE * LINE;
  objects = reserve(count * sizeof *objects);
  for (long i = 0; i < count; i++) {
    void *object = aligned_alloc(LINE, size);
    if (!object) err(1, "aligned_alloc");
    objects[i] = memset(object, 0, size);
  }
  pthread_barrier_init(&start, NULL, threads);
  // What every load saw goes into the output, so a replay that reorders one prints something else.
  printf("%lx\n", run_team(threads, work));
}
