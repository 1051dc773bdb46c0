// A correct bounded queue. Every job is done exactly once, but which consumer does it depends on the schedule.
//
// After recording, `ditto info` shows how often each thread took the mutex and had to wait.

#include <pthread.h>
#include <stdio.h>

enum { CAPACITY = 4, CONSUMERS = 3, JOBS = 60, NO_MORE_JOBS = -1 };

static struct {
  pthread_mutex_t mutex;
  pthread_cond_t not_empty, not_full;
  int jobs[CAPACITY], first, length;
} queue = {
    .mutex = PTHREAD_MUTEX_INITIALIZER,
    .not_empty = PTHREAD_COND_INITIALIZER,
    .not_full = PTHREAD_COND_INITIALIZER,
};

static char done_by[JOBS + 1];

static void put(int job) {
  pthread_mutex_lock(&queue.mutex);
  while (queue.length == CAPACITY) pthread_cond_wait(&queue.not_full, &queue.mutex);
  queue.jobs[(queue.first + queue.length++) % CAPACITY] = job;
  pthread_cond_signal(&queue.not_empty);
  pthread_mutex_unlock(&queue.mutex);
}

static int take(void) {
  pthread_mutex_lock(&queue.mutex);
  while (queue.length == 0) pthread_cond_wait(&queue.not_empty, &queue.mutex);
  int job = queue.jobs[queue.first];
  queue.first = (queue.first + 1) % CAPACITY;
  queue.length--;
  pthread_cond_signal(&queue.not_full);
  pthread_mutex_unlock(&queue.mutex);
  return job;
}

static void *consume(void *name) {
  for (int job; (job = take()) != NO_MORE_JOBS;) done_by[job] = *(char *)name;
  return NULL;
}

int main(void) {
  static char names[CONSUMERS] = {'A', 'B', 'C'};
  pthread_t consumers[CONSUMERS];
  for (int i = 0; i < CONSUMERS; i++) pthread_create(&consumers[i], NULL, consume, &names[i]);
  for (int job = 0; job < JOBS; job++) put(job);
  for (int i = 0; i < CONSUMERS; i++) put(NO_MORE_JOBS);
  for (int i = 0; i < CONSUMERS; i++) pthread_join(consumers[i], NULL);
  printf("jobs were done by %s\n", done_by);
  return 0;
}
