// Programs to look at in gdb, chosen by the first argument. Tests name a line by the comment that ends it.
#include "case.h"

#ifdef LIBRARY
__thread long library_local;

long set_library_local(long value) {
  return library_local = value; // in library
}
#else
#include <dlfcn.h>
#include <sys/prctl.h>

enum { THREADS = 3, BUMPS = 50, SPINS = 3000000 };

static const char *greeting = "hello";
static const long constant[2] = {11, 22};
static volatile long config = 7, tickets, counter, early, handled;
static __thread long own;
static pthread_barrier_t barrier;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void mark(void) {}

static void corrupt(long culprit) {
  config = 100 + culprit; // corrupts
}

static u64 spin_and_corrupt(long id) {
  for (int i = 0; i < SPINS; i++) own += i;
  if (__atomic_fetch_add(&tickets, 1, __ATOMIC_SEQ_CST) == 1) corrupt(id);
  return 0;
}

static void overwrite(void) {
  early = 1; // writes early
  race(THREADS, spin_and_corrupt);
  say("culprit %ld\n", config - 100);
  abort(); // aborts
}

static void bump(long round) {
  counter += round; // bumps
}

static u64 keep_bumping(long id) {
  for (long round = 1; round <= BUMPS; round++) {
    bump(round);
    if (round % 8 == id) sched_yield();
  }
  return 0;
}

static long square(long value) {
  long result = value * value; // squares
  return result;               // returns
}

static void lines(void) {
  long total = 1;               // first
  total += square(3);           // second
  pthread_mutex_lock(&mutex);   // third
  total *= 2;                   // fourth
  pthread_mutex_unlock(&mutex); // fifth
  say("total %ld\n", total);
}

long change_config(long value) {
  say("changing\n");
  return config = value;
}

double halve(double value) { return value / 2; }

char *shout(const char *text) {
  char *copy = malloc(1 << 20);
  sprintf(copy, "%s!", text);
  return copy;
}

static long (*set_local)(long);

static u64 hold_state(long id) {
  if (id == 1) prctl(PR_SET_NAME, "self-named");
  own = 10 * id;
  set_local(100 * id);
  errno = id;
  pthread_barrier_wait(&barrier);
  long double real = id + 0.5;
  __asm__ volatile("fldt %1; movq %0, %%xmm7" : : "r"(1000 * id), "m"(real) : "xmm7");
  __atomic_fetch_add(&tickets, 1, __ATOMIC_SEQ_CST);
  while (config == 7) sched_yield();
  return 0;
}

static void state(const char *library) {
  set_local = dlsym(dlopen(library, RTLD_NOW), "set_library_local");
  CHECK(set_local && pthread_barrier_init(&barrier, NULL, 3) == 0);
  pthread_t first = spawn(hold_state, 1), second = spawn(hold_state, 2);
  pthread_setname_np(second, "a <name>");
  pthread_barrier_wait(&barrier);
  AWAIT(tickets == 2);
  mark();
  config = 8;
  join(first), join(second);
}

static char block[5000];

static void accesses(void) {
  int channel[2];
  CHECK(pipe(channel) == 0);
  send_word(channel[1], 42);
  CHECK(read(channel[0], (void *)&config, 8) == 8); // kernel writes
  char *to = block;
  long count = sizeof block;
  __asm__ volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(9) : "memory");
  counter = constant[handled + 1]; // reads
}

static void handle(int number, siginfo_t *information, void *context) {
  (void)information, (void)context;
  handled += number; // handles
}

static void signals(void) {
  on_signal(SIGUSR1, handle, 0);
  raise(SIGUSR1);
  __asm__ volatile(".globl faulting\nfaulting: movl $1, 24"); // faults
}

static void family(char *self) {
  config = 1;
  pid_t quiet = checked_fork();
  if (!quiet) {
    config = 2;
    mark();
    _exit(0);
  }
  say("quiet %d\n", quiet);
  status_of(quiet);
  pid_t failing = checked_fork();
  if (!failing) execl(self, self, "overwrite", NULL);
  exit(status_of(failing) != 0);
}

static u64 tick(long id) {
  for (own = id;; usleep(500)) counter++;
  return 0;
}

// Crashes once the trace has lost its start, which the test tells by closing the input.
static void long_run(void) {
  spawn(tick, 5);
  AWAIT(counter > 0);
  getchar();
  corrupt(5);
  abort();
}

int main(int argc, char **argv) {
  CHECK(argc >= 2 && greeting);
  if (!strcmp(argv[1], "overwrite")) overwrite();
  if (!strcmp(argv[1], "bump")) race(THREADS, keep_bumping);
  if (!strcmp(argv[1], "lines")) lines();
  if (!strcmp(argv[1], "state")) state(argv[2]);
  if (!strcmp(argv[1], "accesses")) accesses();
  if (!strcmp(argv[1], "signals")) signals();
  if (!strcmp(argv[1], "family")) family(argv[0]);
  if (!strcmp(argv[1], "long")) long_run();
  return !strcmp(argv[1], "fail") ? 3 : 0;
}
#endif
