// One process waits for another's file lock, semaphore, message and FIFO, and a cycle of record locks is refused.
#include "case.h"
#include <sys/file.h>
#include <sys/msg.h>
#include <sys/sem.h>

static int lock_byte(int file, int command, off_t byte) {
  return fcntl(file, command, &(struct flock){.l_type = F_WRLCK, .l_start = byte, .l_len = 1});
}

int main(void) {
  int file = open("locked", O_RDWR | O_CREAT, 0600), semaphore = semget(IPC_PRIVATE, 1, 0600), queue = msgget(IPC_PRIVATE, 0600);
  struct { long type; u64 value; } message = {1, noise()};
  CHECK(flock(file, LOCK_EX) == 0 && lock_byte(file, F_SETLK, 0) == 0 && mkfifo("fifo", 0600) == 0);
  pid_t child = checked_fork();
  if (!child) {
    int own = open("locked", O_RDWR), fifo = open("fifo", O_WRONLY);
    CHECK(flock(own, LOCK_EX) == 0 && lock_byte(own, F_SETLK, 1) == 0);
    CHECK(semop(semaphore, &(struct sembuf){0, 1, 0}, 1) == 0);
    CHECK(msgrcv(queue, &message, 8, 0, 0) == 8);
    send_word(fifo, message.value);
    _exit(lock_byte(own, F_SETLKW, 0) == 0 ? 0 : errno == EDEADLK ? 1 : 2);
  }
  int fifo = open("fifo", O_RDONLY);
  CHECK(!(fcntl(fifo, F_GETFL) & O_NONBLOCK) && flock(file, LOCK_UN) == 0);
  CHECK(semop(semaphore, &(struct sembuf){0, -1, 0}, 1) == 0);
  CHECK_FAILS(semtimedop(semaphore, &(struct sembuf){0, -1, 0}, 1, &(struct timespec){0, 1000000}), EAGAIN);
  CHECK(msgsnd(queue, &message, 8, 0) == 0 && receive_word(fifo) == message.value);
  int was_refused = lock_byte(file, F_SETLKW, 1) != 0;
  CHECK(!was_refused || errno == EDEADLK);
  close(file);
  CHECK(was_refused + status_of(child) == 1);
  CHECK(semctl(semaphore, 0, IPC_RMID) == 0 && msgctl(queue, IPC_RMID, NULL) == 0);
  say("%lx\n", message.value);
}
