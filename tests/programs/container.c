// Runs a command as a default Docker container would: without privileges, and with some system calls refused.
#include "case.h"
#include <grp.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

#define REFUSE(call, error) \
  BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error)

enum { NOBODY = 65534 };

static struct sock_filter rules[] = {
    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
    REFUSE(bpf, EPERM),
    REFUSE(clone3, ENOSYS),
    REFUSE(io_uring_setup, EPERM),
    REFUSE(kcmp, EPERM),
    REFUSE(mount, EPERM),
    REFUSE(perf_event_open, EPERM),
    REFUSE(personality, EPERM),
    REFUSE(pidfd_getfd, EPERM),
    REFUSE(setns, EPERM),
    REFUSE(unshare, EPERM),
    REFUSE(userfaultfd, EPERM),
    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
};

int main(int, char **arguments) {
  if (getuid() == 0) CHECK(setgroups(0, NULL) == 0 && setgid(NOBODY) == 0 && setuid(NOBODY) == 0);
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0);
  CHECK(execv(arguments[1], arguments + 1) == 0);
}
