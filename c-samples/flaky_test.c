// A flaky test. Four customers want three items, and once in a long while the shop sells one that it does not have.

#include <assert.h>
#include <pthread.h>
#include <stdio.h>

enum { CUSTOMERS = 4 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int stock = 3;

static int in_stock(void) {
  pthread_mutex_lock(&mutex);
  int any = stock > 0;
  pthread_mutex_unlock(&mutex);
  return any;
}

static void take_one(void) {
  pthread_mutex_lock(&mutex);
  assert(stock > 0);
  stock--;
  pthread_mutex_unlock(&mutex);
}

static void *shop(void *name) {
  printf("%s comes in\n", (char *)name);
  // The bug: another customer can take the last item between these two calls.
  if (in_stock()) take_one();
  return NULL;
}

int main(void) {
  char *names[CUSTOMERS] = {"Ada", "Bo", "Cy", "Di"};
  pthread_t threads[CUSTOMERS];
  // Unbuffered, so that the failure loses no output.
  setbuf(stdout, NULL);
  for (int i = 0; i < CUSTOMERS; i++) pthread_create(&threads[i], NULL, shop, names[i]);
  for (int i = 0; i < CUSTOMERS; i++) pthread_join(threads[i], NULL);
  puts("ok");
}
