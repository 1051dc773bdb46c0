// A later thread executes a new image with an empty environment while the others run; it takes over the process id.
// expect: ^replaced
// exit: 6
#include "case.h"

static volatile u64 word;

static u64 count(long) {
  for (long i = 0; racing(i, 10000); i++) word++;
  return word;
}

static u64 replace(long) {
  char id[16];
  AWAIT(word);
  snprintf(id, sizeof id, "%d", getpid());
  say("%lu\n", word);
  execve("/proc/self/exe", (char *[]){"again", id, NULL}, (char *[]){NULL});
  abort();
}

static u64 block(long) { return pause(); }

int main(int arguments, char **argument) {
  if (arguments > 1) {
    CHECK(gettid() == atoi(argument[1]) && word == 0 && strcmp(argument[0], "again") == 0 && !getenv("PATH"));
    return printf("replaced %lx\n", race(2, count)), 6;
  }
  spawn(block, 0), spawn(replace, 0);
  for (;;) word++;
}
