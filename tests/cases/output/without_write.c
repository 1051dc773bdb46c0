// Output through writev, pwritev2, sendfile, splice, tee and vmsplice, some of which never passes through memory.
// expect: \A(\w{16}\n){7}\z
#include "case.h"
#include <sys/sendfile.h>
#include <sys/uio.h>

int main(void) {
  static char line[18];
  int channel[2];
  snprintf(line, sizeof line, "%016lx\n", noise());
  struct iovec parts[] = {{line, 5}, {NULL, 0}, {line + 5, 12}};
  int file = file_with("line", line, 17);
  off_t offset = 0;
  CHECK(writev(STDOUT_FILENO, parts, 3) == 17 && pwritev2(STDOUT_FILENO, parts, 3, -1, 0) == 17);
  CHECK(sendfile(STDOUT_FILENO, file, &offset, 100) == 17 && offset == 17);
  CHECK(splice(file, NULL, STDOUT_FILENO, NULL, 100, 0) == 17);
  CHECK(pipe(channel) == 0 && write(channel[1], line, 17) == 17);
  CHECK(tee(channel[0], STDOUT_FILENO, 100, 0) == 17 && splice(channel[0], NULL, STDOUT_FILENO, NULL, 100, 0) == 17);
  CHECK(vmsplice(STDOUT_FILENO, parts, 3, 0) == 17);
}
