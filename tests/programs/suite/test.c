// A suite's tests, one for each build of this file: TEST is 0 to pass, 77 to be skipped, and otherwise flaky.

#include <pthread.h>

static volatile int total;

static void *add(void *unused) {
  total = total + 1;
  return unused;
}

int main(void) {
  if (TEST == 0 || TEST == 77) return TEST;
  pthread_t threads[2];
  for (int i = 0; i < 2; i++) pthread_create(&threads[i], 0, add, 0);
  for (int i = 0; i < 2; i++) pthread_join(threads[i], 0);
  return total == 2 ? 0 : TEST;
}
