// The thread id word is cleared however its thread ends, if anybody else uses the memory.
// same-as-native
#include "futex.h"

static volatile int has_started;

static int sleep_on(void *) {
  has_started = 1;
  for (;;) syscall(SYS_pause);
  return 0;
}

static int kill_itself(void *number) {
  syscall(SYS_nanosleep, &(struct timespec){0, 20000000}, NULL);
  return syscall(SYS_kill, syscall(SYS_getpid), number);
}

static int start_program(void *) { return execl("/bin/true", "true", NULL); }

static pid_t start(int (*body)(void *), long argument, int flags, volatile int *word) {
  *word = 1, has_started = 0;
  pid_t id = clone(body, map_pages(16) + 16 * PAGE, CLONE_VM | CLONE_CHILD_CLEARTID | flags, (void *)argument, NULL, NULL, word);
  CHECK(id > 0);
  return id;
}

int main(void) {
  static volatile int word;
  volatile int *shared = (volatile int *)map(1, READ_WRITE, MAP_SHARED, -1);
  for (int numbers[] = {SIGKILL, SIGTERM}, i = 0; i < COUNT(numbers); i++) {
    if (!checked_fork()) {
      start(sleep_on, 0, CLONE_THREAD | CLONE_SIGHAND, shared);
      AWAIT(has_started);
      start(sleep_on, 0, CLONE_THREAD | CLONE_SIGHAND, shared + 1);
      AWAIT(has_started);
      raise(numbers[i]);
    }
    // The last thread to go keeps its word.
    CHECK(wait(NULL) > 0 && shared[0] + shared[1] < 2);

    pid_t child = start(kill_itself, numbers[i], SIGCHLD | CLONE_VFORK, &word);
    CHECK(word == 0 && status_of(child) == 128 + numbers[i]);
    child = start(kill_itself, numbers[i], SIGCHLD, &word);
    while (word) futex(&word, FUTEX_WAIT, 1, 0, NULL, 0);
    CHECK(status_of(child) == 128 + numbers[i]);
    child = start(sleep_on, 0, SIGCHLD, &word);
    AWAIT(has_started);
    usleep(20000), kill(child, numbers[i]);
    CHECK(status_of(child) == 128 + numbers[i] && word == 0);
  }
  pid_t child = start(start_program, 0, SIGCHLD | CLONE_VFORK, &word);
  CHECK(word == 0 && status_of(child) == 0);

  *shared = 1;
  if (!checked_fork()) syscall(SYS_set_tid_address, shared), syscall(SYS_exit, 0);
  CHECK(wait(NULL) > 0);
  printf("%d\n", *shared);
}
