// Tellers serve one queue, and an auditor reads their ledger without its lock. The first argument is printed.
// With a second, each teller takes the ledger's lock that many times more. With a third, the run ends in a deadlock.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { TELLERS = 3, CUSTOMERS = 9 };

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER, ledger = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t arrival = PTHREAD_COND_INITIALIZER, departure = PTHREAD_COND_INITIALIZER;
static long waiting, served, rounds;
static volatile long balance;

static void count_notes(int notes) {
  for (volatile int note = 0; note < notes; note++) continue;
}

static void *serve(void *unused) {
  for (long round = 0; round < rounds; round++) {
    pthread_mutex_lock(&ledger);
    pthread_mutex_unlock(&ledger);
  }
  for (int customer = 0; customer < CUSTOMERS / TELLERS; customer++) {
    pthread_mutex_lock(&queue);
    while (!waiting) pthread_cond_wait(&arrival, &queue);
    waiting--;
    pthread_mutex_unlock(&queue);
    count_notes(150);
    pthread_mutex_lock(&ledger); // takes the ledger
    count_notes(120);
    balance += 10; // books
    pthread_mutex_unlock(&ledger);
    pthread_mutex_lock(&queue);
    served++;
    pthread_cond_signal(&departure);
    pthread_mutex_unlock(&queue);
  }
  return unused;
}

int main(int count, char **arguments) {
  setbuf(stdout, NULL);
  printf("%s\n", arguments[1]); // greets
  rounds = count > 2 ? atol(arguments[2]) : 0;
  if (fork() == 0) _exit(write(2, "doors open\n", 11) < 0);
  wait(NULL);

  pthread_t tellers[TELLERS];
  for (int teller = 0; teller < TELLERS; teller++) pthread_create(&tellers[teller], NULL, serve, NULL);
  long audited = 0;
  for (int arrived = TELLERS; arrived <= CUSTOMERS; arrived += TELLERS) {
    pthread_mutex_lock(&queue);
    waiting += TELLERS;
    pthread_cond_broadcast(&arrival);
    pthread_mutex_unlock(&queue);
    count_notes(200);
    audited = balance; // audits
    pthread_mutex_lock(&queue);
    while (served < arrived) pthread_cond_wait(&departure, &queue);
    pthread_mutex_unlock(&queue);
  }
  for (int teller = 0; teller < TELLERS; teller++) pthread_join(tellers[teller], NULL);
  pthread_mutex_lock(&ledger);
  if (count > 3) pthread_mutex_lock(&ledger); // sticks
  printf("audited %ld of %ld\n", audited, balance);
  abort(); // fails
}
