// `maps` and `smaps` show the program's own mappings, each where the program has it, to other processes too.
#include "proc.h"

static char *shared, *private, *copy;

static void check_maps(const char *maps) {
  CHECK(!strstr(maps, "ditto") && !strstr(maps, "SYSV") && !strstr(maps, "rwx"));
  CHECK(strstr(line_with(maps, shared), "rw-s 00000000") && strstr(line_with(maps, shared), "/data"));
  CHECK(strstr(line_with(maps, shared + PAGE), "r--s 00001000") && !line_with(maps, shared + 2 * PAGE));
  CHECK(strstr(line_with(maps, copy + 2 * PAGE), "r--p 00002000") && strstr(line_with(maps, copy), "/other"));
  CHECK(strstr(line_with(maps, private), "rw-p") && strstr(line_with(maps, &maps), "[stack]"));
}

int main(void) {
  static char zeros[3 * PAGE];
  int kept = open("/proc/self/maps", O_RDONLY);
  CHECK(!strstr(text_of(kept), "/data"));
  shared = map(3, READ_WRITE, MAP_SHARED, file_with("data", zeros, sizeof zeros));
  close(file_with("other", zeros, sizeof zeros));
  copy = map(3, PROT_READ, MAP_PRIVATE, open("other", O_RDONLY));
  CHECK(WORD(copy) == 0 && munmap(copy + PAGE, PAGE) == 0);
  private = map(1, READ_WRITE, MAP_PRIVATE | MAP_NORESERVE, -1);
  CHECK(mprotect(shared + PAGE, PAGE, PROT_READ) == 0 && munmap(shared + 2 * PAGE, PAGE) == 0);
  check_maps(text_of(kept));
  check_maps(text_at("/proc/self/smaps"));

  if (access("/proc/self/numa_maps", R_OK) == 0) {
    char *numa = text_at("/proc/self/numa_maps"), start[20];
    snprintf(start, sizeof start, "\n%lx ", (u64)shared);
    CHECK(!strstr(numa, "ditto") && !strstr(numa, "SYSV") && strstr(strstr(numa, start), "/data"));
  }

  pid_t child = checked_fork();
  while (!child) pause();
  check_maps(text_at("/proc/%d/maps", child));
  CHECK(kill(child, SIGKILL) == 0 && status_of(child) == 128 + SIGKILL);

  // The lines rise, add up to the process's size, and name nothing that a replay lacks.
  u64 total = 0, previous = 0, hash = 0, start, end;
  char rights[5];
  for (char *line = text_of(kept); sscanf(line, "%lx-%lx %4s", &start, &end, rights) == 3 && (long)start > 0;) {
    CHECK(previous <= start && start < end);
    total += end - start, previous = end;
    if (rights[0] == 'r' && !memmem(line, strcspn(line, "\n"), "[vvar", 5)) hash = mix(hash, WORD(start));
    line = strchr(line, '\n') + 1;
  }
  CHECK(total / 1024 == number_after(text_at("/proc/self/status"), "VmSize:", 10));
  say("%lx\n", hash);
}
