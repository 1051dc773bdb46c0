// A file of the system that is shared read-only stays where it was mapped, and still acts as a shared mapping.
#include "case.h"

#include <locale.h>

static int is_listed_as_shared(const void *address) {
  char line[512], start[32];
  int found = 0;
  FILE *maps = fopen("/proc/self/maps", "r");
  snprintf(start, sizeof start, "%lx-", (unsigned long)address);
  while (fgets(line, sizeof line, maps)) found |= !strncmp(line, start, strlen(start)) && strstr(line, " r--s ");
  fclose(maps);
  return found;
}

int main(void) {
  char bytes[16];
  int file = open("/usr/lib/os-release", O_RDONLY);
  CHECK(read(file, bytes, sizeof bytes) == sizeof bytes);
  char *view = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, file, 0);
  CHECK(view != MAP_FAILED && memcmp(view, bytes, sizeof bytes) == 0 && is_listed_as_shared(view));
  CHECK(mprotect(view, PAGE, READ_WRITE) == -1 && errno == EACCES);
  CHECK(madvise(view, PAGE, MADV_DONTNEED) == 0 && memcmp(view, bytes, sizeof bytes) == 0);
  char *twin = mremap(view, 0, PAGE, MREMAP_MAYMOVE);
  CHECK(twin != MAP_FAILED && twin != view && memcmp(twin, view, PAGE) == 0);
  CHECK(munmap(view, PAGE) == 0 && memcmp(twin, bytes, sizeof bytes) == 0);

  wchar_t wide = 0;
  CHECK(!setlocale(LC_ALL, "C.UTF-8") || (mbtowc(&wide, "\xc3\xa9", 2) == 2 && wide == 0xe9));
  printf("%lx\n", hash_bytes(twin, PAGE) ^ noise());
}
