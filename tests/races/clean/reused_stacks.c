// Detached threads get the stacks and the thread-local storage of those before them.
#include "../pair.h"

static __thread long own;

APART static void fill(long *address) { *address = 1; }

static u64 work(long id) {
  long local;
  fill(&local), fill(&own), fill(&(long){errno = 0});
  return id;
}

int main(void) {
  for (int i = 0; i < 20; i++) pthread_detach(spawn(work, i)), usleep(1000);
}
