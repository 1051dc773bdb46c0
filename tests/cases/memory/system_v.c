// System V shared memory, semaphores and messages between two processes.
#include "case.h"
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>

int main(void) {
  int segment = shmget(IPC_PRIVATE, 2 * PAGE, 0600), semaphore = semget(IPC_PRIVATE, 1, 0600);
  int queue = msgget(IPC_PRIVATE, 0600);
  struct {
    long type;
    u64 value;
  } message = {1, 0};
  struct shmid_ds status;
  char *shared = shmat(segment, NULL, 0);
  CHECK(shared != (void *)-1 && shmctl(segment, IPC_RMID, NULL) == 0);
  pid_t child = checked_fork();
  if (!child) {
    message.value = WORD(shared + PAGE) = noise();
    return msgsnd(queue, &message, 8, 0) || semop(semaphore, &(struct sembuf){0, 2, 0}, 1);
  }
  CHECK(semop(semaphore, &(struct sembuf){0, -1, 0}, 1) == 0 && semctl(semaphore, 0, GETVAL) == 1);
  CHECK(msgrcv(queue, &message, 8, 0, 0) == 8 && message.value == WORD(shared + PAGE) && status_of(child) == 0);
  CHECK(semctl(semaphore, 0, IPC_RMID) == 0 && msgctl(queue, IPC_RMID, NULL) == 0);
  CHECK(shmctl(segment, IPC_STAT, &status) == 0 && status.shm_segsz == 2 * PAGE && shmdt(shared) == 0);
  printf("%d %lx\n", segment, message.value);
}
