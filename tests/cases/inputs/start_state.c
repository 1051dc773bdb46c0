// Arguments, environment, addresses and the auxiliary vector are those of the recorded run.
// varies
// env: GREETING=good day
#include "case.h"
#include <sys/auxv.h>

extern char _start[];

int main(int count, char **arguments, char **environment) {
  CHECK(count == 1 && environment == arguments + 2 && strcmp(getenv("GREETING"), "good day") == 0);
  CHECK(getauxval(AT_ENTRY) == (u64)_start && getauxval(AT_PAGESZ) == PAGE);
  CHECK(strcmp((char *)getauxval(AT_EXECFN), arguments[0]) == 0);
  u64 hash = 0;
  for (char **entry = environment; *entry; entry++) hash = mix(hash, hash_bytes(*entry, strlen(*entry)));
  printf("%s %s %lx\n", arguments[0], getenv("CASE_NONCE"), hash);
  printf("%p %p %p %p %p %lx\n", main, &count, sbrk(0), printf, &errno, getauxval(AT_SYSINFO_EHDR));
}
