// Each thread holds a lock, but not the same one.
// also: -static
#include "../pair.h"

static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
int value;

APART static void with_left(void) {
  pthread_mutex_lock(&left);
  value = 1;  // RACE a
  pthread_mutex_unlock(&left);
}

APART static void with_right(void) {
  pthread_mutex_lock(&right);
  value = 2;  // RACE a
  pthread_mutex_unlock(&right);
}

int main(void) { in_turn(with_left, with_right); }
