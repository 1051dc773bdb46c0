// Calls that change mappings, and fail after part of their work. What they have done stays done.
// same-as-native
#include "case.h"

static int is_mapped(char *page) { return msync(page, PAGE, MS_ASYNC) == 0; }

static char *numbered_pages(int count) {
  char *pages = map_pages(count);
  for (int i = 0; i < count; i++) pages[i * PAGE] = 'a' + i;
  return pages;
}

// Prints each page's first byte, or that it is empty, unreadable or missing.
static void show(const char *title, char *pages, int count) {
  int channel[2];
  char line[count], byte;
  CHECK(pipe(channel) == 0);
  for (int i = 0; i < count; i++) {
    char *page = pages + i * PAGE;
    int is_readable = write(channel[1], page, 1) == 1 && read(channel[0], &byte, 1) == 1;
    line[i] = !is_mapped(page) ? '-' : !is_readable ? '#' : *page ? *page : '0';
  }
  say("%s: %.*s\n", title, count, line);
  close(channel[0]), close(channel[1]);
}

static void advice(void) {
  char *pages = numbered_pages(9);
  CHECK(munmap(pages + PAGE, PAGE) == 0 && mlock(pages + 5 * PAGE, PAGE) == 0);
  CHECK_FAILS(madvise(pages, 9 * PAGE, MADV_DONTNEED), EINVAL);
  show("up to a lock", pages, 9);

  pages = numbered_pages(7);
  CHECK(madvise(pages + 2 * PAGE, 2 * PAGE, MADV_DONTFORK) == 0);
  pid_t child = checked_fork();
  if (!child) {
    CHECK_FAILS(madvise(pages, 6 * PAGE, MADV_DONTNEED), ENOMEM);
    show("past a hole", pages, 7);
    _exit(0);
  }
  CHECK(status_of(child) == 0);
}

static void protection(void) {
  char *pages = numbered_pages(4);
  CHECK(munmap(pages + 2 * PAGE, PAGE) == 0);
  CHECK_FAILS(mprotect(pages, 4 * PAGE, PROT_NONE), ENOMEM);
  CHECK_FAILS(mprotect(pages, -PAGE, PROT_READ), ENOMEM);
  CHECK_FAILS(munmap(pages, 1ul << 62), EINVAL);
  show("up to a hole", pages, 4);
}

// Linux may take away the old mapping before it asks the file whether it can be mapped.
static void replacement(void) {
  char *pages = numbered_pages(3);
  int file = memfd_create("sealed", MFD_ALLOW_SEALING);
  CHECK(ftruncate(file, PAGE) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_WRITE) == 0);
  CHECK(mmap(pages + PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == MAP_FAILED);
  show("refused by a seal", pages, 3);
  file = open("/proc/meminfo", O_RDONLY);
  CHECK(mmap(pages + 2 * PAGE, PAGE, PROT_READ, MAP_PRIVATE | MAP_FIXED, file, 0) == MAP_FAILED);
  show("refused by /proc", pages, 3);
  // A hole must be one in the replay too, or this could not grow into it.
  say("grows: %d\n", mremap(pages, 2 * PAGE, 3 * PAGE, 0) == pages);
}

static void moves(void) {
  enum { MOVE = MREMAP_MAYMOVE | MREMAP_FIXED };
  char *from = numbered_pages(5), *to = numbered_pages(6);
  CHECK(mmap(from + 2 * PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0) != MAP_FAILED);
  from[2 * PAGE] = 's';
  CHECK(mprotect(from, PAGE, PROT_READ) == 0 && mremap(from, 5 * PAGE, 4 * PAGE, 0) == from);
  CHECK(getrandom(from + PAGE + 8, 8, 0) == 8);
  show("shrunk", from, 5);
  // Several mappings cannot grow, and they move together only since Linux 6.17.
  CHECK(mremap(from, 4 * PAGE, 5 * PAGE, MOVE, to) == MAP_FAILED);
  show("not grown into", to, 6);
  if (mremap(from, 4 * PAGE, 4 * PAGE, MOVE, to + PAGE) != MAP_FAILED) CHECK(getrandom(to + 2 * PAGE + 8, 8, 0) == 8);
  show("moved from", from, 5), show("moved to", to, 6);
}

int main(void) { advice(), protection(), replacement(), moves(); }
