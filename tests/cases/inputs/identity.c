// Process, user and machine identity, and limits.
// varies
#include "case.h"
#include <sys/resource.h>
#include <sys/sysinfo.h>
#include <sys/utsname.h>

int main(void) {
  struct utsname name;
  struct sysinfo machine;
  struct rlimit files;
  uid_t real, effective, saved;
  gid_t groups[256];
  CHECK(uname(&name) == 0 && sysinfo(&machine) == 0 && getrlimit(RLIMIT_NOFILE, &files) == 0);
  CHECK(getresuid(&real, &effective, &saved) == 0 && real == getuid() && gettid() == getpid());
  printf("%d %d %d %d %d %d\n", getpid(), getppid(), getpgrp(), getsid(0), effective, getgroups(256, groups));
  printf("%s %s %lu %lu %d\n", name.nodename, name.release, machine.freeram, files.rlim_cur,
         getpriority(PRIO_PROCESS, 0));
}
