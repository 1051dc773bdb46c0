// What every case may use: checks, hashes, threads, children, pages and signals.
#pragma once
#define _GNU_SOURCE 1
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : check_failed(__FILE__, __LINE__, #holds))
#define CHECK_FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))
#define COUNT(array) ((long)(sizeof(array) / sizeof *(array)))

// Prints at once, so that a fork, an exec or a crash neither repeats nor loses the line.
#define say(...) dprintf(STDOUT_FILENO, __VA_ARGS__)

typedef unsigned long u64;
typedef u64 unaligned_u64 __attribute__((aligned(1), may_alias));

enum { PAGE = 4096, READ_WRITE = PROT_READ | PROT_WRITE };

__attribute__((noreturn)) static inline void check_failed(const char *file, int line, const char *condition) {
  dprintf(STDERR_FILENO, "%s:%d: CHECK failed: %s (errno %d)\n", file, line, condition, errno);
  _exit(99);
}

// Folds a word into a digest that depends on every word and on their order. All of its bits look random.
static inline u64 mix(u64 digest, u64 word) {
  u64 product = (digest * 3 + word + 1) * 0xd1342543de82ef95ul;
  return product ^ product >> 32;
}

static inline u64 hash_bytes(const volatile void *bytes, size_t size) {
  u64 hash = 0;
  for (size_t i = 0; i < size; i++) hash = mix(hash, ((const volatile unsigned char *)bytes)[i]);
  return hash;
}

// A value that differs in every run, and that the compiler cannot foresee.
static inline u64 noise(void) {
  u64 value;
  CHECK(getrandom(&value, sizeof value, 0) == sizeof value);
  return value;
}

static inline void fill_with_noise(void *bytes, size_t size) {
  u64 state = noise();
  for (size_t i = 0; i < size; i++) ((unsigned char *)bytes)[i] = state = mix(state, i);
}

static inline u64 nanoseconds(clockid_t clock) {
  struct timespec now;
  CHECK(clock_gettime(clock, &now) == 0);
  return now.tv_sec * 1000000000ul + now.tv_nsec;
}

static inline struct timespec in_a_millisecond(clockid_t clock) {
  u64 then = nanoseconds(clock) + 1000000;
  return (struct timespec){(time_t)(then / 1000000000), (long)(then % 1000000000)};
}

// Threads.

#define AWAIT(condition) \
  while (!(condition)) sched_yield()

// On x86-64 integers and pointers travel in the same registers, which spares every case the casts.
static inline pthread_t spawn_with(const pthread_attr_t *attributes, u64 (*body)(long), long argument) {
  pthread_t thread;
  CHECK(pthread_create(&thread, attributes, (void *(*)(void *))(void (*)(void))body, (void *)argument) == 0);
  return thread;
}

static inline pthread_t spawn(u64 (*body)(long), long argument) { return spawn_with(NULL, body, argument); }

static inline u64 join(pthread_t thread) {
  void *returned = NULL;
  CHECK(!pthread_join(thread, &returned));
  return (u64)returned;
}

static u64 (*race_body)(long);
static int racers_missing;

static inline u64 start_racer(long id) {
  __atomic_sub_fetch(&racers_missing, 1, __ATOMIC_SEQ_CST);
  AWAIT(__atomic_load_n(&racers_missing, __ATOMIC_SEQ_CST) == 0);
  return race_body(id);
}

// Runs body(0) .. body(count - 1) as threads that start together, and hashes what they return.
static inline u64 race(int count, u64 (*body)(long)) {
  pthread_t threads[count];
  u64 hash = 0;
  race_body = body, racers_missing = count;
  for (int i = 0; i < count; i++) threads[i] = spawn(start_racer, i);
  for (int i = 0; i < count; i++) hash = mix(hash, join(threads[i]));
  return hash;
}

// The condition of a racing loop. It yields at a few random steps, so that threads interleave even on one core.
static inline int racing(long step, long steps) {
  if (step % (steps / 16 + 1) == 0 && noise() % 2) sched_yield();
  return step < steps;
}

// Processes.

static inline pid_t checked_fork(void) {
  pid_t child = fork();
  CHECK(child >= 0);
  return child;
}

// Waits for a child, and returns its status as a shell would: 128 + N after signal N.
static inline int status_of(pid_t child) {
  int status;
  CHECK(waitpid(child, &status, __WALL) == child);
  return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

// Descriptors.

static inline void send_word(int descriptor, u64 value) { CHECK(write(descriptor, &value, 8) == 8); }

static inline u64 receive_word(int descriptor) {
  u64 value;
  CHECK(read(descriptor, &value, 8) == 8);
  return value;
}

// Creates a file in the working directory, open for reading and writing at its start.
static inline int file_with(const char *name, const void *bytes, size_t size) {
  int file = open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
  CHECK(file >= 0 && pwrite(file, bytes, size, 0) == (ssize_t)size);
  return file;
}

// Memory.

static inline char *map(size_t pages, int protection, int flags, int file) {
  void *address = mmap(NULL, pages * PAGE, protection, flags | (file < 0 ? MAP_ANONYMOUS : 0), file, 0);
  CHECK(address != MAP_FAILED);
  return (char *)address;
}

static inline char *map_pages(size_t pages) { return map(pages, READ_WRITE, MAP_PRIVATE, -1); }

// The word at an address, really loaded or stored each time.
#define WORD(address) (*(volatile unaligned_u64 *)(address))

// Signals.

static inline void on_signal(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
  struct sigaction action;
  memset(&action, 0, sizeof action);
  action.sa_sigaction = handler, action.sa_flags = SA_SIGINFO | flags;
  CHECK(sigaction(number, &action, NULL) == 0);
}

static inline sigset_t only_signal(int number) {
  sigset_t set;
  sigemptyset(&set), sigaddset(&set, number);
  return set;
}

static inline void mask_signal(int how, int number) {
  sigset_t set = only_signal(number);
  CHECK(pthread_sigmask(how, &set, NULL) == 0);
}

static inline int is_blocked(int number) {
  sigset_t set;
  CHECK(pthread_sigmask(SIG_BLOCK, NULL, &set) == 0);
  return sigismember(&set, number);
}

// The registers in a handler's third argument, indexed by REG_RIP and its kin.
#define REGISTERS(context) (((ucontext_t *)(context))->uc_mcontext.gregs)
