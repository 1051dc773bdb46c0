// OpenMP's pool spins, then sleeps on futexes of its own, and hands out iterations as they come.
// flags: -fopenmp
// varies
#include "case.h"
#include <omp.h>

int main(void) {
  char owners[2000];
  u64 sum = 0;
#pragma omp parallel for num_threads(4) schedule(dynamic) reduction(+ : sum)
  for (int i = 0; i < 2000; i++) racing(i, 2000), owners[i] = omp_get_thread_num(), sum += i;
  CHECK(sum == 1999 * 1000);
  printf("%lx\n", hash_bytes(owners, sizeof owners));
}
