// Reading the files of /proc.
#pragma once
#include "case.h"
#include <stdarg.h>

// The whole text of an open file, from its start. It lasts until the next call.
static inline char *text_of(int file) {
  static __thread char text[1 << 17];
  size_t size = 0;
  for (ssize_t count; (count = pread(file, text + size, sizeof text - 1 - size, size)); size += count) CHECK(count > 0);
  text[size] = 0;
  return text;
}

__attribute__((format(printf, 1, 2))) static inline char *text_at(const char *format, ...) {
  char path[100];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(path, sizeof path, format, arguments);
  va_end(arguments);
  int file = open(path, O_RDONLY);
  CHECK(file >= 0);
  char *text = text_of(file);
  close(file);
  return text;
}

// The number after the first `name`.
static inline u64 number_after(const char *text, const char *name, int base) {
  const char *place = strstr(text, name);
  CHECK(place);
  return strtoul(place + strlen(name), NULL, base);
}

// The line of a `maps` whose mapping holds an address, or NULL. It lasts until the next call.
static inline char *line_with(const char *maps, const volatile void *address) {
  static char line[512];
  for (u64 start, end; *maps; maps = strchr(maps, '\n') + 1)
    if (sscanf(maps, "%lx-%lx", &start, &end) == 2 && start <= (u64)address && (u64)address < end)
      return sscanf(maps, "%511[^\n]", line), line;
  return NULL;
}
