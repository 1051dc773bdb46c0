// Threads run shell commands side by side.
#include "case.h"

static u64 work(long id) {
  char line[64];
  if (id) return system("echo direct $$; exit 2");
  FILE *output = popen("echo $$; exit 3", "r");
  CHECK(fgets(line, sizeof line, output));
  say("piped %s", line);
  return pclose(output);
}

int main(void) { CHECK(race(2, work) == mix(mix(0, 3 << 8), 2 << 8)); }
