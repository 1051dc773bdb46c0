// Pages of a mapped file that nothing has touched yet serve system calls, string instructions, code and racing threads.
// also: --order relaxed | --order access | --chaos | --checkpoint-every 5ms
#include "case.h"
#include <sys/uio.h>

enum { PAGES = 256, SIZE = PAGES * PAGE };

static char bytes[SIZE], other[SIZE], *raced;
static int reader;

static char *fresh(int protection) { return map(PAGES, protection, MAP_PRIVATE, reader); }

static u64 walk(long id) {
  u64 hash = 0;
  for (long step = 0; racing(step, PAGES); step++) {
    char *word = raced + (step * 37 + id * 11) % PAGES * PAGE;
    hash = mix(hash, WORD(word)), WORD(word) += id;
  }
  return hash;
}

int main(void) {
  fill_with_noise(bytes, SIZE);
  memcpy(bytes, "\xb8\x2a\0\0\0\xc3", 6);  // mov eax, 42; ret
  strcpy(bytes + SIZE / 2 - 2, "data");
  int copy = file_with("copy", "", 0);
  close(file_with("data", bytes, SIZE));
  reader = open("data", O_RDONLY);

  CHECK(access(fresh(PROT_READ) + SIZE / 2 - 2, R_OK) == 0);
  CHECK(write(copy, fresh(PROT_READ), SIZE) == SIZE);
  CHECK_FAILS(write(copy, fresh(PROT_NONE), 1), EFAULT);
  struct iovec local = {other, 8}, remote = {fresh(PROT_READ), 8};
  CHECK(process_vm_readv(getpid(), &local, 1, &remote, 1, 0) == 8 && WORD(other) == WORD(bytes));
  char *view = fresh(READ_WRITE);
  CHECK(pread(copy, view + 100, 8, 100) == 8 && pread(copy, view + SIZE / 2, SIZE / 2, SIZE / 2) == SIZE / 2);
  CHECK(memcmp(view, bytes, SIZE) == 0 && mlock(fresh(PROT_READ), PAGE) == 0);

  char *from = fresh(PROT_READ) + 3, *to = other + 3;
  long count = SIZE / 4;
  __asm__ volatile("rep movsb" : "+S"(from), "+D"(to), "+c"(count) : : "memory");
  CHECK(memcmp(other + 3, bytes + 3, SIZE / 4) == 0);

  view = fresh(PROT_NONE);
  CHECK(mprotect(view, PAGE, PROT_EXEC) == 0 && ((int (*)(void))view)() == 42);

  // Growing takes along what has been stored, and shows more of the file.
  view = map(PAGES / 2, READ_WRITE, MAP_PRIVATE, reader);
  view[PAGE] = ++bytes[PAGE];
  view = mremap(view, SIZE / 2, SIZE, MREMAP_MAYMOVE);
  CHECK(view != MAP_FAILED && memcmp(view, bytes, SIZE) == 0);

  raced = fresh(READ_WRITE);
  printf("%lx\n", race(3, walk));
}
