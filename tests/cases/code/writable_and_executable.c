// Code is rewritten in place, by stores and by read(), beside data that changes all the time.
#include "../instructions/companion.h"

static char *code;

static u64 check(long) {
  char bytes[RETURN_VALUE_SIZE];
  int channel[2];
  u64 value = noise();
  CHECK(pipe(channel) == 0);
  for (int i = 0; i < 60; i++) {
    emit_return_value(i % 2 ? code : bytes, value + i);
    if (i % 2 == 0) CHECK(write(channel[1], bytes, sizeof bytes) > 0 && read(channel[0], code, sizeof bytes) > 0);
    for (int call = 0; call < 5; call++) CHECK(call_code(code) == value + i), WORD(code + 16)++;
  }
  return value + WORD(code + 16);
}

int main(void) {
  code = map(1, READ_WRITE | PROT_EXEC, MAP_PRIVATE, -1);
  printf("%lx\n", alone_then_in_turns(check));
}
