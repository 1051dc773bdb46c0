// The program's own seccomp filters: what is refused, each action, and who inherits them.
#include "proc.h"
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define RETURN(action) BPF_STMT(BPF_RET, action)
#define INSTALL(flags, ...)                                                                          \
  ({                                                                                                 \
    struct sock_filter rules[] = {__VA_ARGS__};                                                      \
    syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &(struct sock_fprog){COUNT(rules), rules}); \
  })

static long on_call(int number, unsigned action, int flags) {
  return INSTALL(flags, LOAD(nr), BPF_JUMP(BPF_JMP | BPF_JEQ, number, 0, 1), RETURN(action), RETURN(SECCOMP_RET_ALLOW));
}

static void answer(int, siginfo_t *info, void *context) {
  CHECK(info->si_syscall == SYS_getgid && info->si_errno == 7 && info->si_arch == AUDIT_ARCH_X86_64);
  CHECK((greg_t)info->si_call_addr == REGISTERS(context)[REG_RIP] && REGISTERS(context)[REG_RAX] == SYS_getgid);
  REGISTERS(context)[REG_RAX] = 4242;
}

static int go[2];

static u64 synchronised(long) {
  receive_word(go[0]);
  CHECK_FAILS(syscall(SYS_getuid), EDOM);
  CHECK(prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1 && on_call(SYS_getpgid, SECCOMP_RET_KILL_THREAD, 0) == 0);
  return 0;
}

static u64 killed(long) {
  CHECK(on_call(SYS_getsid, SECCOMP_RET_KILL_THREAD, 0) == 0);
  getsid(0);
  abort();
}

static int status_under(unsigned action) {
  pid_t child = checked_fork();
  if (!child) CHECK(on_call(SYS_getsid, action, 0) == 0), _exit(getsid(0) < 0 ? errno : 0);
  return status_of(child);
}

int main(int count, char **arguments) {
  if (count > 1) return CHECK_FAILS(syscall(SYS_getuid), ERANGE), say("%lx\n", noise()), 0;
  if (prctl(PR_GET_SECCOMP) == 0) {
    pid_t child = checked_fork();
    if (!child) CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT) == 0 && write(1, "strict\n", 7) == 7), _exit(0);
    CHECK(status_of(child) == 128 + SIGKILL);
  }

  CHECK(pipe(go) == 0);
  pthread_t early = spawn(synchronised, 0);
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  CHECK_FAILS(INSTALL(0, LOAD(nr)), EINVAL);
  CHECK_FAILS(INSTALL(0, BPF_STMT(BPF_JMP | BPF_JA, 1), RETURN(0)), EINVAL);
  CHECK_FAILS(INSTALL(0, BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 64), RETURN(0)), EINVAL);
  CHECK_FAILS(INSTALL(0, BPF_STMT(BPF_LD | BPF_MEM, 3), RETURN(0)), EINVAL);
  CHECK_FAILS(INSTALL(0, BPF_STMT(BPF_ALU | BPF_DIV, 0), RETURN(0)), EINVAL);
  CHECK_FAILS(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, NULL), EFAULT);
  CHECK(on_call(SYS_getuid, SECCOMP_RET_ERRNO | EDOM, SECCOMP_FILTER_FLAG_TSYNC) == 0);
  send_word(go[1], 0);
  join(early), join(spawn(killed, 0));
  CHECK(getpgid(0) > 0 && getsid(0) >= 0 && prctl(PR_GET_SECCOMP) == 2);
  CHECK(number_after(text_at("/proc/self/status"), "Seccomp:", 10) == 2);

  CHECK(status_under(SECCOMP_RET_LOG) == 0 && status_under(SECCOMP_RET_TRACE) == ENOSYS);
  CHECK(status_under(SECCOMP_RET_KILL_PROCESS) == 128 + SIGSYS && status_under(SECCOMP_RET_TRAP) == 128 + SIGSYS);
  CHECK(status_under(SECCOMP_RET_KILL_THREAD) == 128 + SIGSYS);

  // `sync` fails with twice its first argument plus one.
  CHECK(INSTALL(0, LOAD(nr), BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_sync, 1, 0), RETURN(SECCOMP_RET_ALLOW), LOAD(args[0]),
                BPF_STMT(BPF_ST, 5), BPF_STMT(BPF_LDX | BPF_MEM, 5), BPF_STMT(BPF_ALU | BPF_ADD | BPF_X, 0),
                BPF_STMT(BPF_ALU | BPF_OR, SECCOMP_RET_ERRNO | 1), BPF_STMT(BPF_RET | BPF_A, 0)) == 0);
  CHECK_FAILS(syscall(SYS_sync, 20), 41);

  on_signal(SIGSYS, answer, 0);
  CHECK(on_call(SYS_getgid, SECCOMP_RET_TRAP | 7, 0) == 0 && on_call(SYS_getgid, SECCOMP_RET_ERRNO | 1, 0) == 0);
  CHECK(syscall(SYS_getgid) == 4242);
  CHECK(on_call(SYS_time, SECCOMP_RET_KILL_PROCESS, 0) == 0 && time(NULL) > 0);
  CHECK(on_call(SYS_getuid, SECCOMP_RET_ERRNO | ERANGE, 0) == 0);
  CHECK(execl("/proc/self/exe", arguments[0], "again", NULL) == 0);
}
