// One thread patches an aligned operand in code that another keeps running; when each change shows is a race.
// varies
// also: --order access | --order relaxed
#include "machine.h"

static char *code;
static volatile u64 latest;

static u64 work(long id) {
  u64 seen = 0;
  for (u64 version = 1; id == 0 && version <= 20; version++) {
    WORD(code + 2) = version;
    AWAIT(latest == version);
  }
  for (long calls = 0; id == 1 && latest < 20; calls++) {
    u64 version = call_code(code);
    CHECK(version == latest || version == latest + 1);
    if (version != latest) seen = mix(seen, calls), latest = version;
    if (noise() % 8 == 0) sched_yield();
  }
  return seen;
}

int main(void) {
  emit_return_value(code = map(1, READ_WRITE | PROT_EXEC, MAP_PRIVATE, -1) + 6, 0);
  printf("%lx\n", race(2, work));
}
