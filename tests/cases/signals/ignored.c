// Ignored signals interrupt no call and shorten none, in any thread, and none of them turns up later.
// same-as-native
#include "case.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/time.h>

static char big[1 << 19];
static volatile int handled;
static void count(int, siginfo_t *, void *) { handled++; }

static u64 wait_undisturbed(long) {
  struct epoll_event event;
  struct timespec moment = {0, 20000000};
  sigset_t nothing, never = only_signal(SIGUSR2), ignored = only_signal(SIGURG);
  int poller = epoll_create1(0), pair[2];
  sigemptyset(&nothing);
  CHECK(epoll_wait(poller, &event, 1, 20) == 0 && epoll_pwait(poller, &event, 1, 20, &nothing) == 0);
  CHECK_FAILS(sigtimedwait(&never, NULL, &moment), EAGAIN);
  CHECK_FAILS(sigtimedwait(&ignored, NULL, &moment), EAGAIN);
  CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
  pid_t peer = checked_fork();
  if (!peer) {
    usleep(20000);
    CHECK(recv(pair[1], big, sizeof big, MSG_WAITALL) == sizeof big);
    send_word(pair[1], 1), usleep(20000), send_word(pair[1], 2), _exit(0);
  }
  CHECK(write(pair[0], big, sizeof big) == sizeof big && recv(pair[0], big, 16, MSG_WAITALL) == 16);
  CHECK(setsockopt(pair[0], SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 20000}, sizeof(struct timeval)) == 0);
  CHECK_FAILS(read(pair[0], big, 1), EAGAIN);
  return status_of(peer);
}

static int is_pending(int number) {
  sigset_t set;
  CHECK(sigpending(&set) == 0);
  return sigismember(&set, number);
}

int main(void) {
  pid_t parent = getpid();
  signal(SIGHUP, SIG_IGN), signal(SIGALRM, SIG_IGN), signal(SIGRTMIN, SIG_IGN);
  pid_t sender = checked_fork();
  for (int numbers[] = {SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGHUP, SIGRTMIN}, i = 0; !sender; i++) {
    if (kill(parent, numbers[i % COUNT(numbers)])) _exit(0);
    usleep(500);
  }
  CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 5}, {0, 5}}, NULL) == 0);
  CHECK(wait_undisturbed(0) == 0);
  pthread_t other = spawn(wait_undisturbed, 0);
  CHECK(join(other) == 0);
  kill(sender, SIGKILL), status_of(sender), alarm(0);

  CHECK(!is_pending(SIGCHLD));
  mask_signal(SIG_BLOCK, SIGCHLD);
  CHECK(!is_pending(SIGCHLD));
  on_signal(SIGHUP, count, 0), on_signal(SIGRTMIN, count, 0), on_signal(SIGURG, count, 0);
  CHECK(handled == 0);

  // A blocked one is kept, until a mask lets it in.
  raise(SIGCHLD);
  CHECK(is_pending(SIGCHLD));
  sigset_t nothing;
  sigemptyset(&nothing);
  CHECK(ppoll(NULL, 0, &(struct timespec){0, 1000}, &nothing) == 0 && !is_pending(SIGCHLD));
  raise(SIGCHLD), mask_signal(SIG_UNBLOCK, SIGCHLD), mask_signal(SIG_BLOCK, SIGCHLD);
  CHECK(!is_pending(SIGCHLD));
  puts("undisturbed");
}
