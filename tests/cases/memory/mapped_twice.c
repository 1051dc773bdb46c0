// A ring buffer maps one memfd at two addresses, and threads race through both.
// varies
#include "case.h"

static char *ring;

static u64 work(long id) {
  for (long i = 0; racing(i, 5000); i++) WORD(ring + id * PAGE + 64) = mix(WORD(ring + id * PAGE + 64), id);
  return 0;
}

int main(void) {
  int memory = memfd_create("ring", 0);
  CHECK(ftruncate(memory, PAGE) == 0);
  ring = map_pages(2);
  for (int i = 0; i < 2; i++)
    CHECK(mmap(ring + i * PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, memory, 0) != MAP_FAILED);
  WORD(ring + PAGE - 4) = 0x1111111122222222;
  CHECK(WORD(ring) == 0x11111111);
  race(2, work);
  CHECK(WORD(ring + 64) == receive_word((lseek(memory, 64, SEEK_SET), memory)));
  printf("%lx\n", WORD(ring + 64));
}
