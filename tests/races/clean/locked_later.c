// The variable meets its first locked instruction after it has published data.
#include "../pair.h"

static int state;
long data;

static void writer(void) {
  data = 1;
  __atomic_store_n(&state, 1, __ATOMIC_RELEASE);
}

static void reader(void) {
  CHECK(__atomic_load_n(&state, __ATOMIC_ACQUIRE) && data == 1);
  __atomic_fetch_add(&state, 1, __ATOMIC_ACQ_REL);
}

int main(void) { in_turn(writer, reader); }
