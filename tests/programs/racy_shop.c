// A race on a global, then one on a heap block under different locks, and then a crash.
#include "../races/pair.h"

static pthread_mutex_t till = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t shelves = PTHREAD_RWLOCK_INITIALIZER;
static struct item { long price, stock; } *item;
int visits[4];

APART static void visit(void) { visits[2]++; }

static inline __attribute__((always_inline)) void take_one(void) { item->stock--; }

APART static void sell(void) {
  pthread_mutex_lock(&till);
  take_one();
  pthread_mutex_unlock(&till);
  give_cue(1);
}

APART static void count(void) {
  await_cue(1);
  pthread_rwlock_rdlock(&shelves);
  say("stock %ld\n", item->stock);
  pthread_rwlock_unlock(&shelves);
}

APART static void open_shop(void) { item = calloc(1, sizeof *item); }

int main(void) {
  in_turn(visit, visit);
  open_shop();
  together(sell, count);
  abort();
}
