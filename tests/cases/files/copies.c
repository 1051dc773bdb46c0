// The kernel copies between files and through a pipe, and updates the offsets that it is given.
#include "case.h"
#include <sys/sendfile.h>

int main(void) {
  u64 words[3] = {noise(), noise(), noise()};
  int source = file_with("source", words, sizeof words), target = file_with("target", "", 0), channel[2];
  off_t from = 0, to = 16;
  CHECK(copy_file_range(source, &from, target, NULL, 8, 0) == 8 && sendfile(target, source, &from, 8) == 8);
  CHECK(pipe(channel) == 0 && splice(source, &from, channel[1], NULL, 8, 0) == 8);
  CHECK(splice(channel[0], NULL, target, &to, 8, 0) == 8 && from == 24 && to == 24 && lseek(target, 0, SEEK_SET) == 0);
  for (int i = 0; i < 3; i++) CHECK(receive_word(target) == words[i]);
  printf("%lx\n", words[2]);
}
