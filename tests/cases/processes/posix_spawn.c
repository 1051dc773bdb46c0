// posix_spawn applies file actions, and learns of a failed exec through memory that it shares with the child.
#include "case.h"
#include <spawn.h>

int main(void) {
  pid_t child;
  int channel[2];
  char line[64] = {0}, *arguments[] = {"sh", "-c", "echo $$; exit 4", NULL};
  CHECK(posix_spawn(&child, "/no/such/program", NULL, NULL, arguments, environ) == ENOENT);
  posix_spawn_file_actions_t actions;
  CHECK(pipe(channel) == 0 && posix_spawn_file_actions_init(&actions) == 0);
  posix_spawn_file_actions_adddup2(&actions, channel[1], STDOUT_FILENO);
  CHECK(posix_spawnp(&child, "sh", &actions, NULL, arguments, environ) == 0);
  CHECK(read(channel[0], line, sizeof line) > 0 && atoi(line) == child && status_of(child) == 4);
  printf("spawned %s", line);
}
