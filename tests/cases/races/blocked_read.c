// The buffer of a blocked read stays usable, and the bytes that the read does not fill keep what was stored meanwhile.
// also: --order access | --cores 1
#include "case.h"

static u64 buffer[4];
static int channel[2];

static u64 receive(long) { return read(channel[0], buffer, sizeof buffer); }

int main(void) {
  CHECK(pipe(channel) == 0);
  pthread_t reader = spawn(receive, 0);
  for (long i = 0; racing(i, 20000); i++) WORD(buffer)++, WORD(buffer + 1)++;
  u64 value = noise();
  send_word(channel[1], value);
  CHECK(join(reader) == 8 && buffer[0] == value && buffer[1] == 20000);
  printf("%lx\n", buffer[0]);
}
