// Code may end with the last byte before a hole; an instruction that hangs over it faults, after those before it ran.
#include "machine.h"

static char *place(const char *bytes, size_t size) {
  char *page = map_pages(2), *code = page + PAGE - size;
  memcpy(code, bytes, size);
  CHECK(mprotect(page, PAGE, PROT_READ | PROT_EXEC) == 0 && mprotect(page + PAGE, PAGE, PROT_NONE) == 0);
  return code;
}

int main(void) {
  char bytes[RETURN_VALUE_SIZE];
  u64 value = noise();
  emit_return_value(bytes, value);
  char *code = place(bytes, RETURN_VALUE_SIZE);
  CHECK(munmap(code + RETURN_VALUE_SIZE, PAGE) == 0);
  CHECK(call_code(code) == value);

  char *unfinished = place(bytes, 10);
  CHECK_FAULTS(call_code(unfinished), SIGSEGV, SEGV_ACCERR);
  CHECK(FAULT_RIP == unfinished + 10 && fault.info.si_addr == FAULT_RIP && (u64)fault.registers[REG_RAX] == value);

  char *overhanging = place("\x90\x48\xb8\x01", 4);
  CHECK_FAULTS(call_code(overhanging), SIGSEGV, SEGV_ACCERR);
  CHECK(FAULT_RIP == overhanging + 1 && fault.info.si_addr == overhanging + 4);
  printf("%lx %p\n", value, FAULT_RIP);
}
