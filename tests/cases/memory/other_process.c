// process_vm_readv and process_vm_writev reach private and shared memory, in this process and in a child.
#include "case.h"
#include <sys/uio.h>

static long fetch(pid_t pid, void *into, void *from, size_t size) {
  return process_vm_readv(pid, &(struct iovec){into, size}, 1, &(struct iovec){from, size}, 1, 0);
}

static long store(pid_t pid, void *into, void *from, size_t size) {
  return process_vm_writev(pid, &(struct iovec){from, size}, 1, &(struct iovec){into, size}, 1, 0);
}

int main(void) {
  // A private page, a shared one, and a hole.
  char *pages = map_pages(3), *shared = pages + PAGE;
  int file = file_with("page", pages, PAGE), channel[2];
  CHECK(mmap(shared, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0) == shared && munmap(shared + PAGE, PAGE) == 0);
  u64 sent[2] = {noise(), noise()}, seen[2];
  WORD(shared - 8) = sent[0];
  CHECK(pwrite(file, &sent[1], 8, 0) == 8 && pipe(channel) == 0);
  pid_t child = checked_fork();
  if (!child) return receive_word(channel[0]) != WORD(shared + 8);

  for (int turn = 0; turn < 2; turn++) {
    pid_t pid = turn ? child : getpid();
    CHECK(fetch(pid, seen, shared - 8, 16) == 16 && !memcmp(seen, sent, 16));
    CHECK(fetch(pid, seen, shared + PAGE - 8, 16) == 8);
    CHECK_FAILS(fetch(pid, seen, shared + PAGE, 8), EFAULT);
  }
  CHECK(store(child, shared + 8, sent, 8) == 8);
  send_word(channel[1], sent[0]);
  CHECK(status_of(child) == 0);

  fill_with_noise(sent, 16);
  CHECK(store(getpid(), shared - 8, sent, 16) == 16 && pread(file, seen, 8, 0) == 8 && seen[0] == sent[1]);
  CHECK(mprotect(shared, PAGE, PROT_NONE) == 0 && store(getpid(), shared - 8, sent, 16) == 8);
  CHECK_FAILS(store(getpid(), shared, sent, 8), EFAULT);
  CHECK_FAILS(fetch(getpid(), seen, shared, 8), EFAULT);
  CHECK(WORD(shared - 8) == sent[0]);
  say("%lx\n", WORD(shared - 8));
}
