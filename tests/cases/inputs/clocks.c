// Every clock, through the vDSO and through the system call.
// varies
#include "case.h"
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/times.h>

static u64 read_clocks(long) {
  u64 hash = 0;
  for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_BOOTTIME; clock++) {
    struct timespec direct, resolution;
    CHECK(syscall(SYS_clock_gettime, clock, &direct) == 0 && clock_getres(clock, &resolution) == 0);
    u64 later = nanoseconds(clock);
    CHECK(clock != CLOCK_MONOTONIC || later >= direct.tv_sec * 1000000000ul + direct.tv_nsec);
    hash = mix(hash, later + direct.tv_nsec + resolution.tv_nsec);
  }
  struct timeval day;
  struct rusage usage;
  struct tms ticks;
  time_t stored, now = time(&stored);
  CHECK(now == stored && gettimeofday(&day, NULL) == 0 && getrusage(RUSAGE_SELF, &usage) == 0);
  CHECK_FAILS(clock_gettime(1000, &(struct timespec){0}), EINVAL);
  say("%ld %ld %ld %ld %ld\n", now, day.tv_usec, usage.ru_minflt, times(&ticks), clock());
  return hash;
}

int main(void) { printf("%lx %lx\n", read_clocks(0), race(2, read_clocks)); }
