// Threads share the state of libc.
// also: -static
#include "../pair.h"

static u64 work(long id) {
  for (int i = 0; racing(i, 50); i++) {
    char text[64];
    struct tm parts;
    time_t now = time(NULL);
    strftime(text, sizeof text, "%F", gmtime_r(&now, &parts));
    printf("%s %f %ld\n", text, strtod("1.5", NULL), random());
    free(strdup(text));
  }
  return id;
}

int main(void) { race(3, work); }
