// A pointer becomes NULL between its check and its use.
// exit: 139
// varies
// also: --order owner | --order access | --order relaxed
#include "case.h"

static u64 target, *volatile pointer = &target;

static u64 flip(long) {
  for (long i = 0;; i++) pointer = NULL, racing(i % 1000, 1000), pointer = &target, racing(i % 1000, 1000);
  return 0;
}

int main(void) {
  say("%p\n", &target);
  spawn(flip, 0);
  for (long i = 0;; i++)
    if (pointer) say("%ld\n", i), ++*pointer;
}
