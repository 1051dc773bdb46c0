// Readers of a read-write lock do not exclude each other.
// also: -static
#include "../pair.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
int hits;

APART static void look_up(void) {
  pthread_rwlock_rdlock(&lock);
  hits++;  // RACE a
  pthread_rwlock_unlock(&lock);
}

int main(void) { in_turn(look_up, look_up); }
