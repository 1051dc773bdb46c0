// A pointer is cleared between its check and its use, in a static program.
// kind: atomicity
// threads: 3
// flags: -static
#include "bug.h"

static int lines;
static int *volatile log_file = &lines;

static void *writer(void *unused) {
  for (int i = 0; i < 20; i++)
    if (log_file) ++*log_file;
  return unused;
}

static void *closer(void *unused) {
  work(100000);
  log_file = NULL;
  return unused;
}

int main(void) { run_both(writer, closer); }
