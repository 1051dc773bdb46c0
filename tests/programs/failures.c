// Fails, hangs or only seems to, in the way that its argument names. Tests find lines by the labels in the comments.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <sys/prctl.h>

#include "case.h"

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER, journal = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t filled = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t meeting;
static sem_t tickets;
// Most of it lies past the last page of the file.
static struct {
  char rows[40000];
  pthread_rwlock_t lock;
} table;
static int *volatile nowhere;
static void (*volatile nothing)(void);
static volatile int progress;

static void meet(void) { pthread_barrier_wait(&meeting); }

static u64 transfer(long unused) {
  pthread_mutex_lock(&accounts);  // takes accounts
  meet();
  pthread_mutex_lock(&journal);  // wants journal
  return unused;
}

static u64 audit(long unused) {
  pthread_mutex_lock(&journal);  // takes journal
  meet();
  pthread_mutex_lock(&accounts);  // wants accounts
  return unused;
}

static u64 update(long unused) {
  pthread_mutex_lock(&journal);
  meet();
  pthread_rwlock_wrlock(&table.lock);  // wants table
  return unused;
}

static u64 audit_until(long milliseconds) {
  u64 end = nanoseconds(CLOCK_REALTIME) + milliseconds * 1000000;
  pthread_mutex_lock(&journal);
  meet();
  pthread_mutex_timedlock(&accounts, &(struct timespec){end / 1000000000, end % 1000000000});
  return pthread_mutex_unlock(&journal);
}

static u64 unlock_later(long unused) {
  usleep(500000);
  pthread_mutex_unlock(&accounts);
  return unused;
}

static u64 spin(long unused) {
  while (progress >= 0) continue;  // spins
  return unused;
}

static u64 take_ticket(long unused) {
  while (sem_wait(&tickets)) continue;  // wants ticket
  return unused;
}

static u64 consume(long unused) {
  pthread_mutex_lock(&journal);
  pthread_cond_wait(&filled, &journal);  // wants filled
  return unused;
}

static u64 attend(long unused) { return meet(), unused; }

static u64 abandon(long unused) { return pthread_mutex_lock(&accounts), unused; }

static void post(int signal) { sem_post(&tickets), (void)signal; }

static inline __attribute__((always_inline)) void store(void) { *nowhere = 1; }  // stores

static __attribute__((noinline)) u64 crash(long unused) {
  store();  // inlines
  return unused;
}

static void give_up(int signal) {
  if (signal) abort();  // aborts
}

static __attribute__((noinline)) int descend(int depth) { return depth < 0 ? 0 : descend(depth + 1) ^ progress; }

static void start_children(int count, int signal) {
  for (int i = 0; i < count; i++) {
    pid_t child = checked_fork();
    if (child == 0) signal == SIGSEGV ? crash(0) : (u64)raise(signal), _exit(0);
    status_of(child);
  }
}

static void wait_in_every_way(void) {
  for (int i = 0; i < 5; i++) spawn(take_ticket, 0);
  spawn(consume, 0), spawn(attend, 0), join(spawn(abandon, 0));
  pthread_mutex_lock(&accounts);
}

// The vDSO has to ask the kernel for this clock, which a filter forbids.
static __attribute__((noinline)) void read_forbidden_clock(void) {
  struct sock_filter rules[] = {BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS)};
  CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0);
  CHECK(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &(struct timespec){0}) == 0);  // reads clock
}

#define MODE(name) if (strcmp(arguments[count - 1], name) == 0)

int main(int count, char **arguments) {
  pthread_barrier_init(&meeting, NULL, 2), sem_init(&tickets, 0, 0), signal(SIGPIPE, SIG_DFL);
  say("started\n");
  MODE("cycle") spawn(spin, 0), spawn(transfer, 0), join(spawn(audit, 0));
  MODE("own") {
    pthread_mutex_lock(&accounts);  // locks once
    pthread_mutex_lock(&accounts);  // locks twice
  }
  MODE("join") {
    pthread_t auditor = spawn(audit, 0);
    pthread_mutex_lock(&accounts), meet(), join(auditor);
  }
  MODE("rwlock") {
    pthread_rwlock_rdlock(&table.lock);  // reads table
    spawn(update, 0), meet(), pthread_mutex_lock(&journal);
  }
  MODE("timed") spawn(audit_until, 500), transfer(0);
  MODE("handover") pthread_mutex_lock(&accounts), spawn(unlock_later, 0), pthread_mutex_lock(&accounts);
  MODE("alarm") signal(SIGALRM, post), ualarm(300000, 0), take_ticket(0);
  MODE("timer") {
    timer_t timer;
    signal(SIGALRM, post), timer_create(CLOCK_MONOTONIC, NULL, &timer);
    timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 300000000}, NULL), take_ticket(0);
  }
  MODE("stuck") wait_in_every_way();
  MODE("busy") spawn(spin, 0), spawn(take_ticket, 0), pause();
  MODE("crash") join(spawn(crash, 0));
  MODE("handler") signal(SIGSEGV, give_up), crash(0);  // calls crash
  MODE("null") nothing();                              // calls nothing
  MODE("clock") read_forbidden_clock();
  MODE("overflow") descend(0);
  MODE("children") {
    start_children(6, SIGSEGV), start_children(6, SIGPIPE);
    exit(3);  // exits
  }
  return 0;
}
