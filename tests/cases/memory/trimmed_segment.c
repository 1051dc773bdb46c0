// shmdt detaches all that is left of a segment, and nothing else.
#include "case.h"
#include <sys/shm.h>

static int is_mapped(char *page) { return msync(page, PAGE, MS_ASYNC) == 0; }

static long attachments(int segment) {
  struct shmid_ds status;
  CHECK(shmctl(segment, IPC_STAT, &status) == 0);
  return status.shm_nattch;
}

int main(void) {
  int segment = shmget(IPC_PRIVATE, 5 * PAGE, 0600);
  char *whole = shmat(segment, NULL, 0), *trimmed = shmat(segment, NULL, 0);
  CHECK(whole != (void *)-1 && trimmed != (void *)-1 && shmctl(segment, IPC_RMID, NULL) == 0);
  WORD(trimmed + 4 * PAGE) = noise();
  CHECK(munmap(trimmed, PAGE) == 0);
  CHECK(mmap(trimmed + 2 * PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0) != MAP_FAILED);
  CHECK_FAILS(shmdt(trimmed + PAGE), EINVAL);
  CHECK_FAILS(shmdt(trimmed + 2 * PAGE), EINVAL);
  CHECK(shmdt(trimmed) == 0 && attachments(segment) == 1);
  for (int page = 0; page < 5; page++) CHECK(is_mapped(trimmed + page * PAGE) == (page == 2));
  CHECK_FAILS(shmdt(trimmed), EINVAL);

  char *moved = mremap(whole, 5 * PAGE, 5 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, map_pages(5));
  say("%lx\n", WORD(moved + 4 * PAGE));
  CHECK(shmdt(moved) == 0 && !is_mapped(moved));
}
