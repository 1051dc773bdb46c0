// No process of the run has a tracer, however its status is reached, and a file that is kept open stays fresh.
#include "proc.h"
#include <sys/sendfile.h>
#include <sys/uio.h>

static void check_untraced(const char *status) { CHECK(number_after(status, "TracerPid:", 10) == 0); }
static void nothing(int, siginfo_t *, void *) {}

static u64 from_thread(long) {
  check_untraced(text_at("/proc/thread-self/status"));
  check_untraced(text_at("/proc/self/task/%d/status", getpid()));
  return 0;
}

int main(void) {
  check_untraced(text_at("/proc/self/status"));
  check_untraced(text_at("/proc/%d/../self/./status", getpid()));
  join(spawn(from_thread, 0));

  // The number of a descriptor that was an ordinary file, with the file's position shared between two.
  int plain = open("/dev/zero", O_RDONLY), kept = openat(open("/proc/self", O_PATH), "status", O_RDONLY);
  static char text[8192];
  CHECK(read(plain, text, 1) == 1 && dup2(kept, plain) == plain);
  size_t size = 0;
  for (ssize_t count = 1; count; size += count) {
    struct iovec parts[] = {{text + size, 2}, {text + size + 2, 3}};
    CHECK((count = readv(size % 2 ? kept : plain, parts, 2)) >= 0);
  }
  CHECK(lseek(kept, 0, SEEK_CUR) == (off_t)size && strlen(text) == size && strstr(text, "nonvoluntary"));
  check_untraced(text);
  CHECK_FAILS(syscall(SYS_pread64, kept, NULL, 10, 0), EFAULT);

  u64 before = number_after(text_of(kept), "VmSize:", 10);
  map_pages(1000);
  CHECK(before < 1 << 20 && number_after(text_of(kept), "VmSize:", 10) == before + 4000);
  CHECK(strtoul(text_at("/proc/self/statm"), NULL, 10) * 4 == before + 4000);
  CHECK(number_after(text_of(kept), "VmData:", 10) < before + 4000);

  CHECK(!(number_after(text_of(kept), "SigCgt:", 16) & 0x7fffffff));
  on_signal(SIGUSR1, nothing, 0);
  mask_signal(SIG_BLOCK, SIGSEGV);
  CHECK((number_after(text_of(kept), "SigCgt:", 16) & 0x7fffffff) == 1 << (SIGUSR1 - 1));
  CHECK(number_after(text_of(kept), "SigBlk:", 16) == 1 << (SIGSEGV - 1));

  pid_t child = checked_fork();
  while (!child) pause();
  check_untraced(text_at("/proc/%d/status", child));
  CHECK((number_after(text_at("/proc/%d/status", child), "SigCgt:", 16) & 0x7fffffff) == 1 << (SIGUSR1 - 1));
  CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, NULL, WUNTRACED) == child);
  CHECK(strstr(text_at("/proc/%d/status", child), "T (stopped)") && strstr(text_at("/proc/%d/stat", child), ") T "));
  CHECK(kill(child, SIGKILL) == 0 && status_of(child) == 128 + SIGKILL);
  CHECK(system("grep -q 'TracerPid:.0$' < /proc/$$/status") == 0);
  say("%lu\n", before);
}
