// The phases of an OpenMP region.
// flags: -fopenmp
// without-sanitizer: it does not see the runtime's barriers
#include "../pair.h"

long items[256], total;

int main(void) {
#pragma omp parallel num_threads(2)
  for (int round = 0; round < 3; round++) {
#pragma omp for
    for (int i = 0; i < 256; i++) items[i] = i;
#pragma omp for reduction(+ : total)
    for (int i = 0; i < 256; i++) total += items[255 - i];
  }
  CHECK(total == 3 * 255 * 128);
}
