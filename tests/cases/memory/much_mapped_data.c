// More mapped data than a replay keeps unpacked stays intact, in the process and in its child.
#include "case.h"

enum { PAGES = 48 << 8, STRIDE = 16 };

int main(void) {
  u64 value = noise();
  int writer = file_with("data", "", 0);
  for (long page = 0; page < PAGES; page += STRIDE) CHECK(pwrite(writer, &(u64){value + page}, 8, page * PAGE) == 8);
  char *view = map(PAGES, PROT_READ, MAP_PRIVATE, open("data", O_RDONLY));
  pid_t child = 0;
  for (int round = 0; round < 2; round++) {
    for (long page = 0; page < PAGES; page += STRIDE) CHECK(WORD(view + page * PAGE) == value + page);
    if (round == 0) child = checked_fork();
  }
  if (child) printf("%d %lx\n", status_of(child), WORD(view));
}
