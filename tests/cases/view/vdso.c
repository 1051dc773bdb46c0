// Every source names the same vDSO, whose functions can be looked up, called and unwound.
#include "proc.h"
#include <dlfcn.h>
#include <elf.h>
#include <sys/auxv.h>

void *_Unwind_FindEnclosingFunction(void *);

int main(void) {
  char *base = (char *)getauxval(AT_SYSINFO_EHDR);
  CHECK(base && memcmp(base, ELFMAG, SELFMAG) == 0);
  CHECK(strstr(line_with(text_at("/proc/self/maps"), base), "[vdso]"));
  Elf64_auxv_t *entry = (Elf64_auxv_t *)text_at("/proc/self/auxv");
  while (entry->a_type != AT_SYSINFO_EHDR) CHECK(entry++->a_type != AT_NULL);
  CHECK(entry->a_un.a_val == (u64)base);

  void *library = dlopen("linux-vdso.so.1", RTLD_LAZY | RTLD_NOLOAD);
  CHECK(library && dlsym(library, "getcpu") == dlsym(library, "__vdso_getcpu"));
  int (*read_clock)(clockid_t, struct timespec *) = dlvsym(library, "__vdso_clock_gettime", "LINUX_2.6");
  time_t (*seconds)(time_t *) = dlvsym(library, "__vdso_time", "LINUX_2.6");
  struct timespec now;
  CHECK(read_clock && read_clock(CLOCK_REALTIME, &now) == 0 && read_clock(12345, &now) == -EINVAL);
  CHECK(seconds && labs(seconds(NULL) - now.tv_sec) < 60);
  CHECK(_Unwind_FindEnclosingFunction((char *)read_clock + 1));
  say("%ld %lx\n", now.tv_nsec, hash_bytes(base, PAGE));
}
