// The threads of C11, which do not go through the pthread functions.
// without-sanitizer: GCC 12's does not know these threads, and crashes
#include "../pair.h"

#include <threads.h>

static mtx_t mutex;
static cnd_t changed;
static once_flag once = ONCE_FLAG_INIT;
int step, arrived, results[2];

static void prepare(void) { step = 1; }

static int work(void *result) {
  call_once(&once, prepare);
  *(int *)result = step;
  mtx_lock(&mutex);
  arrived++, cnd_broadcast(&changed);
  while (arrived < 2) cnd_wait(&changed, &mutex);
  return mtx_unlock(&mutex);
}

int main(void) {
  thrd_t threads[2];
  mtx_init(&mutex, mtx_plain), cnd_init(&changed);
  for (int i = 0; i < 2; i++) thrd_create(&threads[i], work, &results[i]);
  for (int i = 0; i < 2; i++) thrd_join(threads[i], NULL), CHECK(results[i] == 1);
}
