// The current CPU by rdpid, lsl, getcpu and cpuid, on each CPU in turn; a replay on one CPU sees them all.
// needs: rdpid
#include "case.h"
#include <cpuid.h>

int main(void) {
  cpu_set_t allowed, one;
  CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
  for (unsigned cpu = 0; cpu < CPU_SETSIZE; cpu++) {
    if (!CPU_ISSET(cpu, &allowed)) continue;
    CPU_ZERO(&one);
    CPU_SET(cpu, &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    u64 by_rdpid;
    unsigned by_limit, by_call, apic, unused;
    asm volatile("rdpid %0" : "=r"(by_rdpid));
    asm volatile("lsl %1, %0" : "=r"(by_limit) : "r"(0x7b) : "cc");  // Linux's per-CPU segment
    __cpuid(1, unused, apic, unused, unused);
    CHECK(getcpu(&by_call, NULL) == 0 && by_call == cpu && sched_getcpu() == (int)cpu && (by_rdpid & 0xfff) == cpu);
    printf("%lx %x %x\n", by_rdpid, by_limit, apic >> 24);
  }
}
