// Monte Carlo pricing: private heap paths, calls into libm, a locked result.
// Arguments: threads, paths.
#include "bench.h"
#include <math.h>

enum { DAYS = 1000 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long threads, paths, cents;

static void *work(void *id) {
  for (long path = (long)id; path < paths; path += threads) {
    double *price = malloc(DAYS * sizeof *price), sum = 0;
    u64 random = path + 1;
    price[0] = 100;
    for (int day = 1; day < DAYS; day++) {
      random = mix(random, day);
      double normal = sqrt(-2 * log(((random >> 32) + 1) / 0x1p32)) * cos((uint32_t)random / 0x1p32 * 2 * M_PI);
      price[day] = price[day - 1] * exp(0.01 * normal);
    }
    for (int day = 0; day < DAYS; day++) sum += price[day];
    free(price);
    pthread_mutex_lock(&mutex);
    cents += sum * 100 / DAYS;
    pthread_mutex_unlock(&mutex);
  }
  return NULL;
}

int main(int argc, char **argv) {
  threads = argument_or(argc, argv, 1, 2), paths = argument_or(argc, argv, 2, 40000);
  run_threads(threads, work);
  printf("%ld\n", cents / paths);
}
