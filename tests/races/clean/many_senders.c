// A read from a pipe comes after every earlier write, however many threads have made one.
#include "../pair.h"

enum { SENDERS = 9 };
static int ends[2];
long values[SENDERS];

APART static u64 send_value(long index) {
  values[index] = index;
  send_word(ends[1], (u64)index);
  return 0;
}

int main(void) {
  pthread_t threads[SENDERS];
  CHECK(pipe(ends) == 0);
  for (int i = 0; i < SENDERS; i++) threads[i] = spawn(send_value, i);
  for (int i = 0; i < SENDERS; i++) {
    long index = (long)receive_word(ends[0]);
    CHECK(values[index] == index);
  }
  for (int i = 0; i < SENDERS; i++) join(threads[i]);
}
