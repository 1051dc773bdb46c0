// /proc/self describes the program, not its recorder.
// same-as-native
#include "case.h"
#include <dirent.h>

static int entries(const char *path) {
  int count = 0;
  DIR *folder = opendir(path);
  for (struct dirent *entry; (entry = readdir(folder));) count += entry->d_name[0] != '.';
  closedir(folder);
  return count;
}

int main(int, char **arguments) {
  char text[PAGE] = {0};
  printf("%d descriptors, %d threads\n", entries("/proc/self/fd"), entries("/proc/self/task"));
  CHECK(readlink("/proc/self/exe", text, PAGE) > 0 && strcmp(text, realpath(arguments[0], NULL)) == 0);
  CHECK(read(open("/proc/self/cmdline", O_RDONLY), text, PAGE) > 0 && strcmp(text, arguments[0]) == 0);
  CHECK(fgets(text, PAGE, fopen("/proc/self/comm", "r")));
  printf("%ld CPUs, named %s", sysconf(_SC_NPROCESSORS_ONLN), text);
}
