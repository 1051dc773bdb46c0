// Pages past the end of a mapped file raise SIGBUS, in private and shared mappings.
#include "machine.h"

int main(void) {
  u64 value = noise();
  int file = file_with("data", &value, 8);
  char *private = map(2, PROT_READ, MAP_PRIVATE, file), *shared = map(2, READ_WRITE, MAP_SHARED, file);
  CHECK(WORD(private) == value && WORD(shared + PAGE - 8) == 0);
  CHECK_FAULTS(WORD(private + PAGE), SIGBUS, BUS_ADRERR);
  CHECK(fault.info.si_addr == private + PAGE);
  CHECK_FAULTS(WORD(shared + PAGE) = 1, SIGBUS, BUS_ADRERR);
  printf("%lx %p\n", WORD(private), FAULT_RIP);
}
