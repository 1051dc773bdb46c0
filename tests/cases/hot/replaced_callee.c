// A hot loop has its callee written into it, and then the callee is rewritten, protected or unmapped.
#include "machine.h"

enum { WARM = 12000, READ_EXECUTE = PROT_READ | PROT_EXEC };

static char *code, *callee, *pointer;

static void repeat_call(u64 expected) {
  for (long i = 0; i < WARM; i++) CHECK(call_code(code) == expected);
}

static void write_callee(char *at, u64 value) {
  CHECK(mprotect(callee, PAGE, READ_WRITE) == 0);
  emit_return_value(at, value);
  CHECK(mprotect(callee, PAGE, READ_EXECUTE) == 0);
}

static void point_at(char *target) {
  CHECK(mprotect(pointer, PAGE, READ_WRITE) == 0);
  WORD(pointer) = (u64)target;
  CHECK(mprotect(pointer, PAGE, PROT_READ) == 0);
}

static u64 work(long) {
  u64 first = noise(), second = noise();
  code = map_pages(3), callee = code + PAGE, pointer = code + 2 * PAGE;
  // call [rip + pointer]; ret
  memcpy(code, "\xff\x15\xfa\x1f\x00\x00\xc3", 7);
  CHECK(mprotect(code, PAGE, READ_EXECUTE) == 0);
  write_callee(callee, first), write_callee(callee + 64, second), point_at(callee);
  repeat_call(first);
  point_at(callee + 64);
  repeat_call(second);
  write_callee(callee + 64, first ^ second);
  repeat_call(first ^ second);
  CHECK(mprotect(callee, PAGE, PROT_READ) == 0);
  CHECK_FAULTS(repeat_call(0), SIGSEGV, SEGV_ACCERR);
  CHECK(FAULT_RIP == callee + 64 && mprotect(callee, PAGE, READ_EXECUTE) == 0);
  repeat_call(first ^ second);
  CHECK(munmap(pointer, PAGE) == 0);
  CHECK_FAULTS(repeat_call(0), SIGSEGV, SEGV_MAPERR);
  CHECK(FAULT_RIP == code);
  return first;
}

int main(void) {
  say("%lx\n", work(0));
  say("%lx\n", join(spawn(work, 0)));
}
