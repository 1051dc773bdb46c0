// Threads load and store random fields of shared objects, with no synchronisation.
// Arguments: threads, accesses per thread, loads per store, fields per object, objects, ring.
// With ring = 1 the objects are divided into one arc per thread, and a thread sweeps its own arc and the next in order.
#include "bench.h"

enum { LINE = 64, ACCESSES_PER_VISIT = 16 };
static long threads, accesses, loads_per_store, fields, count, ring;
static volatile u64 **objects;
static pthread_barrier_t start;

static u64 below(uint32_t random, u64 limit) { return random * limit >> 32; }

static void *work(void *id) {
  // Local copies leave the fields as nearly the only shared memory that the loop touches.
  const long total = accesses, period = loads_per_store + 1, width = fields, all = count, sweeps = ring;
  const long first = all * (long)id / threads, span = 2 * all / threads;
  volatile u64 **const table = objects;
  u64 random = (u64)id + 1, seen = 0;
  pthread_barrier_wait(&start);
  for (long i = 0, until_store = period; i < total; i++) {
    random = mix(random, i);
    long object = sweeps ? (first + i / ACCESSES_PER_VISIT % span) % all : (long)below(random, all);
    volatile u64 *field = table[object] + below(random >> 32, width);
    if (--until_store) {
      seen = mix(seen, *field);
    } else {
      *field = seen + random;
      until_store = period;
    }
  }
  return (void *)seen;
}

int main(int argc, char **argv) {
  threads = argument_or(argc, argv, 1, 4), accesses = argument_or(argc, argv, 2, 200000);
  loads_per_store = argument_or(argc, argv, 3, 2), fields = argument_or(argc, argv, 4, 8);
  count = argument_or(argc, argv, 5, 8), ring = argument_or(argc, argv, 6, 0);
  CHECK(threads > 0 && loads_per_store >= 0 && fields > 0 && count > 0 && (!ring || count >= threads));
  size_t size = (fields * sizeof(u64) + LINE - 1) / LINE * LINE;
  CHECK(objects = malloc(count * sizeof *objects));
  for (long i = 0; i < count; i++) {
    void *object = aligned_alloc(LINE, size);
    CHECK(object);
    objects[i] = memset(object, 0, size);
  }
  CHECK(pthread_barrier_init(&start, NULL, threads) == 0);
  // What every load saw goes into the output, so a replay that reorders one prints something else.
  printf("%lx\n", run_threads(threads, work));
}
