// Values an option on the mean of a random walk. A walk lives on the heap, needs libm, and adds to a total under a lock.
// Arguments: threads, walks.
#include "bench.h"
#include <math.h>

#define WALK_LENGTH 1024
#define VOLATILITY 0.012
#define STRIKE 50.0

static struct {
  pthread_mutex_t lock;
  int64_t millionths;
} total = {PTHREAD_MUTEX_INITIALIZER, 0};
static long team_size, walk_count;

static double uniform(uint64_t *state) { return (draw(state) + 0.5) / 4294967296.0; }

// By the Box-Muller transform.
static double gaussian(uint64_t *state) {
  double radius = sqrt(-2 * log(uniform(state)));
  return radius * sin(2 * M_PI * uniform(state));
}

static double payoff(uint64_t seed) {
  double *walk = reserve(WALK_LENGTH * sizeof *walk), level = STRIKE, mean = 0;
  for (int i = 0; i < WALK_LENGTH; i++) walk[i] = level *= exp(VOLATILITY * gaussian(&seed));
  for (int i = WALK_LENGTH; i-- > 0;) mean += walk[i] / WALK_LENGTH;
  free(walk);
  return fmax(mean - STRIKE, 0);
}

static uint64_t sample(long rank) {
  for (long seed = rank; seed < walk_count; seed += team_size) {
    int64_t gain = 1e6 * payoff(seed);
    pthread_mutex_lock(&total.lock);
    total.millionths += gain;
    pthread_mutex_unlock(&total.lock);
  }
  return 0;
}

int main(int, char **words) {
  team_size = next_number(&words);
  walk_count = next_number(&words);
  run_team(team_size, sample);
  printf("value %.6f\n", total.millionths / 1e6 / walk_count);
}
