// The fixed part of a generated program: its memory, its threads, and the events that its code calls for.
// The generator defines THREADS, HAS_SHARED and TIMER_PERIOD before this file, and the array `bodies` after it.
#include "machine.h"

// A region is raced on in its middle three pages. String instructions and gathers run over into the outer two.
enum { REGION = 5 * PAGE, ANONYMOUS = MAP_PRIVATE | MAP_ANONYMOUS };
// Far from where Linux puts mappings, so that nothing else lands in a hole.
#define CHANGING ((char *)0x300000000)

_Alignas(PAGE) char global[REGION];
char *regions[4], *patched;
extern u64 (*const bodies[THREADS])(u64 digest, long rounds);
extern const long rounds[THREADS];

static pid_t ids[THREADS];
// One file, open for reading and for both.
static int files[2];
static int channel[2], has_forked;
static __thread volatile u64 from_signals;

static char *place(u64 dice) { return regions[dice % 4] + PAGE + (dice >> 8) % 3 * PAGE - (dice >> 16) % 64; }
static char *changing_page(u64 dice) { return CHANGING + (1 + dice % 3) * PAGE; }

static void print(u64 value) {
  char line[32];
  // A timer may interrupt it.
  (void)!write(STDOUT_FILENO, line, snprintf(line, sizeof line, "%lx\n", value));
}

static void note_registers(void *context) { from_signals = mix(from_signals, hash_bytes(REGISTERS(context), 17 * 8)); }

static void on_interrupt(int, siginfo_t *, void *context) {
  note_registers(context);
  WORD(global + 2 * PAGE - 4) += from_signals;
}

// Mends the page, so that the instruction runs again.
static void on_fault(int, siginfo_t *info, void *context) {
  int saved = errno;
  char *page = (char *)((u64)info->si_addr & -PAGE);
  CHECK(page >= CHANGING && page < CHANGING + REGION);
  note_registers(context);
  if (mprotect(page, PAGE, READ_WRITE)) mmap(page, PAGE, READ_WRITE, ANONYMOUS | MAP_FIXED, -1, 0);
  errno = saved;
}

// Events. Each gets random bits, and its result joins the thread's digest.

u64 protect(u64 dice) { return mprotect(changing_page(dice), (1 + dice / 4 % 2) * PAGE, dice & 64 ? PROT_READ : 0); }
u64 unmap(u64 dice) { return munmap(changing_page(dice), PAGE); }
u64 discard(u64 dice) { return madvise(changing_page(dice), 2 * PAGE, dice & 64 ? MADV_DONTNEED : MADV_FREE); }
u64 lock_page(u64 dice) { return (dice & 64 ? mlock : munlock)(changing_page(dice), PAGE); }

u64 replace(u64 dice) {
  int kind = HAS_SHARED && dice & 64 ? MAP_SHARED | MAP_ANONYMOUS : ANONYMOUS;
  return (u64)mmap(changing_page(dice), (1 + dice / 4 % 2) * PAGE, READ_WRITE, kind | MAP_FIXED, -1, 0);
}

u64 map_file(u64 dice) {
  int kind = HAS_SHARED && dice & 128 ? MAP_SHARED : MAP_PRIVATE, file = files[kind == MAP_SHARED || dice & 64];
  return (u64)mmap(changing_page(dice), (1 + dice / 4 % 2) * PAGE, READ_WRITE, kind | MAP_FIXED, file, dice & PAGE);
}

u64 write_file(u64 dice) { return pwrite(files[1], &dice, 8, (1 + dice % 2) * PAGE - dice / 2 % 16); }

u64 move(u64 dice) {
  size_t size = (1 + dice / 4 % 2) * PAGE;
  return (u64)mremap(changing_page(dice), size, size, MREMAP_MAYMOVE | MREMAP_FIXED, changing_page(dice >> 8));
}

u64 interrupt(u64 dice) { return syscall(SYS_tgkill, getpid(), ids[dice % THREADS], dice & 64 ? SIGUSR1 : SIGUSR2); }
u64 set_timer(u64 dice) { return setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 1 + dice % 300}, NULL); }
u64 give_way(u64 dice) { return dice & 64 ? sched_yield() : usleep(dice % 50); }
u64 read_noise(u64 dice) { return getrandom(place(dice), dice >> 56, 0); }
u64 read_clock(u64 dice) { return syscall(SYS_clock_gettime, CLOCK_MONOTONIC, place(dice)); }
u64 send_bytes(u64 dice) { return write(channel[1], place(dice), dice >> 56); }
u64 receive_bytes(u64 dice) { return read(channel[0], place(dice), dice >> 56); }
u64 show_bytes(u64 dice) { return write(STDOUT_FILENO, place(dice), dice >> 58); }
u64 copy(u64 dice) { return WORD(memmove(place(dice), place(mix(dice, 0)), (dice >> 32) % PAGE)); }
u64 patch_code(u64 dice) { return WORD(patched + 8) = dice; }
u64 run_patched(u64) { return call_code(patched + 6); }

static u64 visit(long dice) { return WORD(place(dice)) += dice; }
u64 start_thread(u64 dice) { return has_forked ? 0 : join(spawn(visit, dice)); }

u64 start_child(u64 dice) {
  if (has_forked) return 0;
  pid_t child = _Fork();
  if (!child) {
    has_forked = 1;
    print(bodies[dice % THREADS](dice, 1 + dice / 8 % 20));
    _exit(0);
  }
  int status = 1;
  while (waitpid(child, &status, 0) < 0) CHECK(errno == EINTR);
  CHECK(status == 0);
  return child;
}

static u64 run(long id) {
  ids[id] = gettid();
  u64 digest = bodies[id](noise(), rounds[id]);
  print(mix(digest, from_signals));
  return digest;
}

int main(void) {
  _Alignas(PAGE) char on_stack[REGION] = {0};
  regions[0] = global, regions[1] = on_stack;
  CHECK((regions[2] = mmap(CHANGING, REGION, READ_WRITE, ANONYMOUS | MAP_FIXED, -1, 0)) == CHANGING);
  regions[3] = map(REGION / PAGE, READ_WRITE, HAS_SHARED ? MAP_SHARED : MAP_PRIVATE, -1);
  // The value to patch is aligned.
  patched = map(1, READ_WRITE | PROT_EXEC, MAP_PRIVATE, -1);
  emit_return_value(patched + 6, 0);
  char name[] = "/tmp/generated-XXXXXX";
  CHECK((files[1] = mkstemp(name)) >= 0 && (files[0] = open(name, O_RDONLY)) >= 0 && unlink(name) == 0);
  CHECK(ftruncate(files[1], REGION) == 0 && pipe2(channel, O_NONBLOCK) == 0);
  on_signal(SIGSEGV, on_fault, SA_NODEFER);
  on_signal(SIGUSR1, on_interrupt, 0);
  on_signal(SIGUSR2, on_interrupt, SA_RESTART);
  on_signal(SIGALRM, on_interrupt, SA_RESTART);
  on_signal(SIGPROF, on_interrupt, SA_RESTART);
  CHECK(setitimer(ITIMER_PROF, &(struct itimerval){{0, TIMER_PERIOD}, {0, TIMER_PERIOD}}, NULL) == 0);

  u64 digest = race(THREADS, run);
  for (int region = 0; region < 4; region++)
    for (int offset = 0; offset < REGION; offset += region == 3 && HAS_SHARED ? 256 : 8)
      digest = mix(digest, WORD(regions[region] + offset));
  print(digest);
}
