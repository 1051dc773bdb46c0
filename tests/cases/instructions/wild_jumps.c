// A call to NULL or into data faults at its target, with the return address already pushed.
#include "companion.h"

void call_through(const void *target);
ASSEMBLY("call_through: mov rsi, rsp; call rdi; ret");

static u64 check(long) {
  char *data = map_pages(1);
  emit_return_value(data, 1);
  CHECK_FAULTS(call_through(NULL), SIGSEGV, SEGV_MAPERR);
  CHECK(FAULT_RIP == NULL && fault.info.si_addr == NULL);
  CHECK(fault.registers[REG_RSP] == fault.registers[REG_RSI] - 8);
  CHECK_FAULTS(call_through(data), SIGSEGV, SEGV_ACCERR);
  CHECK(FAULT_RIP == data && fault.info.si_addr == data);
  CHECK_FAULTS(call_through((void *)0xdeadbeefdeadbeef), SIGSEGV, SI_KERNEL);
  return (u64)data;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
