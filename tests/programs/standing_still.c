// Builds up state of every kind that a checkpoint has to save, prints "ready", and waits for input. Then it uses all
// of that state, so that its remaining output depends on it.
#include "../cases/case.h"
#include <fenv.h>
#include <sys/epoll.h>

enum { NOISE_PAGES = 1024 };

static volatile int waiting;
static volatile u64 from_ended_thread;

static u64 leave_a_value(long value) { return from_ended_thread = value; }

// The kernel never restarts this call, so any interruption would show. x87 and SSE state lives through it.
static u64 wait_in_epoll(long rounding) {
  struct epoll_event event = {.events = EPOLLIN};
  int poller = epoll_create1(0);
  CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, STDIN_FILENO, &event) == 0 && fesetround(rounding) == 0);
  __atomic_add_fetch(&waiting, 1, __ATOMIC_SEQ_CST);
  CHECK(epoll_wait(poller, &event, 1, -1) == 1 && fegetround() == rounding);
  volatile double one = 1;
  double third = one / 3;
  return hash_bytes(&third, sizeof third);
}

static u64 wait_for_vfork_child(long status) {
  pid_t child = vfork();
  if (child == 0) {
    char byte;
    __atomic_add_fetch(&waiting, 1, __ATOMIC_SEQ_CST);
    _exit(read(STDIN_FILENO, &byte, 1) == 0 ? status : 0);
  }
  return status_of(child);
}

static char *page_of_noise(void) {
  char *page = map_pages(1);
  fill_with_noise(page, PAGE);
  return page;
}

int main(void) {
  char *unchanged = map_pages(NOISE_PAGES), *hidden = page_of_noise(), *wiped = page_of_noise();
  char *unforked = page_of_noise(), *shared = map(1, READ_WRITE, MAP_SHARED, -1);
  char *vast = map(1ul << 22, READ_WRITE, MAP_PRIVATE | MAP_NORESERVE, -1), *far = vast + (1ul << 33);
  fill_with_noise(unchanged, NOISE_PAGES * PAGE);
  WORD(far) = noise(), WORD(shared) = noise();
  CHECK(mprotect(hidden, PAGE, PROT_NONE) == 0);
  CHECK(madvise(wiped, PAGE, MADV_WIPEONFORK) == 0 && madvise(unforked, PAGE, MADV_DONTFORK) == 0);

  int release[2];
  CHECK(pipe(release) == 0);
  pid_t other = checked_fork();
  if (other == 0) {
    u64 word = receive_word(release[0]);
    say("other process %lx %lx\n", WORD(shared) ^ word, WORD(wiped));
    return 0;
  }

  // Standard input serves as the signal for all: it ends when the test has seen enough checkpoints.
  pthread_t ended = spawn(leave_a_value, noise());
  pthread_t waiters[] = {spawn(wait_in_epoll, FE_UPWARD), spawn(wait_in_epoll, FE_DOWNWARD),
                         spawn(wait_for_vfork_child, 7)};
  join(ended);
  AWAIT(waiting == COUNT(waiters));
  say("ready\n");

  for (long i = 0; i < COUNT(waiters); i++) say("waiter %lx\n", join(waiters[i]));
  send_word(release[1], from_ended_thread);
  CHECK(status_of(other) == 0 && mprotect(hidden, PAGE, PROT_READ) == 0);
  say("memory %lx %lx %lx\n", hash_bytes(unchanged, NOISE_PAGES * PAGE), hash_bytes(hidden, PAGE), WORD(far));
  pid_t late = checked_fork();
  if (late == 0) return say("late child %lx\n", WORD(wiped)) < 0;
  say("parent %d %lx %lx\n", status_of(late), WORD(wiped), WORD(unforked));
  return 3;
}
