// Starts itself in every way there is. Each child prints a random value and the variables that it sees.
#include "case.h"
#include <spawn.h>

static int report(const char *how) {
  int count = 0;
  for (char **variable = environ; *variable; variable++, count++)
    CHECK(strncmp(*variable, "DITTO_SKETCH", 12) != 0 && strncmp(*variable, "DITTO_PRELOAD", 13) != 0);
  const char *preload = getenv("LD_PRELOAD");
  say("%s: %lx, %s, preloads %s\n", how, noise(), count ? "variables" : "none", preload ? preload : "nothing");
  return 0;
}

int main(int count, char **arguments) {
  char *self = arguments[0], *empty[] = {NULL}, *own[] = {"LD_PRELOAD=libm.so.6", NULL}, line[4200];
  pid_t child;
  if (count > 1) return report(arguments[count - 1]);

  struct sigaction action;
  CHECK(sigaction(SIGSEGV, NULL, &action) == 0 && action.sa_handler == SIG_DFL && signal(SIGBUS, SIG_DFL) == SIG_DFL);

  if (!(child = checked_fork())) exit(report("fork"));
  CHECK(status_of(child) == 0);
  if (!(child = checked_fork())) execl("/missing", "missing", NULL), execl(self, self, "execl", NULL), _exit(1);
  CHECK(status_of(child) == 0);
  if (!(child = vfork())) execle(self, self, "1", "2", "3", "4", "5", "execle", NULL, own), _exit(1);
  CHECK(status_of(child) == 0);
  CHECK(posix_spawn(&child, self, NULL, NULL, (char *[]){self, "posix_spawn", NULL}, empty) == 0 && status_of(child) == 0);
  // A fork behind libc's back is not followed, and must not disturb its parent's log.
  if (!(child = syscall(SYS_fork))) _exit(getenv("NEVER_SET") != NULL);
  CHECK(status_of(child) == 0);

  snprintf(line, sizeof line, "'%s' \"it's system\"", self);
  CHECK(system(line) == 0);
  snprintf(line, sizeof line, "'%s' popen", self);
  FILE *pipe = popen(line, "r");
  CHECK(pipe && fgets(line, sizeof line, pipe) && pclose(pipe) == 0);
  say("%s", line);
  clearenv();
  execvp(self, (char *[]){self, "execvp", NULL});
  return 1;
}
