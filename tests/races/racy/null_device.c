// Nothing that is written to `/dev/null` comes out of `/dev/zero`.
// without-sanitizer: it takes all files for one object
#include "../pair.h"

#include <fcntl.h>

int value;

APART static void writer(void) {
  int sink = open("/dev/null", O_WRONLY);
  value = 1;  // RACE a
  send_word(sink, 1);
}

APART static void reader(void) {
  CHECK(receive_word(open("/dev/zero", O_RDONLY)) == 0);
  value = 2;  // RACE a
}

int main(void) { in_turn(writer, reader); }
