// Code that the parent has run is missing in a forked child, and so is a constant pointer that it has called through.
#include "machine.h"

static void leave(int, siginfo_t *, void *) { _exit(7); }

static int status_of_call(char *code) {
  pid_t child = checked_fork();
  if (child) return status_of(child);
  on_signal(SIGSEGV, leave, 0);
  call_code(code);
  _exit(0);
}

int main(void) {
  u64 value = noise();
  char *caller = map_pages(4), *callee = caller + PAGE, *pointer = caller + 2 * PAGE, *withheld = caller + 3 * PAGE;
  // call [rip + pointer]; ret
  memcpy(caller, "\xff\x15\xfa\x1f\x00\x00\xc3", 7);
  emit_return_value(callee, value), emit_return_value(withheld, value);
  WORD(pointer) = (u64)callee;
  CHECK(mprotect(caller, 4 * PAGE, PROT_READ | PROT_EXEC) == 0);
  CHECK(madvise(pointer, PAGE, MADV_WIPEONFORK) == 0 && madvise(withheld, PAGE, MADV_DONTFORK) == 0);
  for (int i = 0; i < 10000; i++) CHECK(call_code(caller) == value && call_code(withheld) == value);
  CHECK(status_of_call(caller) == 7 && status_of_call(withheld) == 7);
  printf("%lx\n", value);
}
