// The routine of pthread_once comes before every return from it.
// also: -static
#include "../pair.h"

static pthread_once_t once = PTHREAD_ONCE_INIT;
char table[500];
size_t size = sizeof table;

static void prepare(void) { memset(table, 1, size); }

static void use(void) {
  pthread_once(&once, prepare);
  CHECK(table[77] == 1);
}

int main(void) { in_turn(use, use); }
