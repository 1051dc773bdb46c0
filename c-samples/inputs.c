// One thread and no race, yet no two runs are alike. A replay gets all of these values from the trace.

#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

int main(void) {
  char name[64];
  printf("What is your name?\n");
  printf("Hello, %s", fgets(name, sizeof name, stdin) ? name : "stranger\n");

  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  printf("time          %s", ctime(&now.tv_sec));
  printf("nanoseconds   %ld\n", now.tv_nsec);
  // An instruction, not a call: no library or kernel is asked for this one.
  printf("cycle counter %llu\n", __rdtsc());

  unsigned long random;
  if (getrandom(&random, sizeof random, 0) == sizeof random) printf("random bytes  %016lx\n", random);
  srand(now.tv_nsec);
  printf("a die shows   %d\n", rand() % 6 + 1);

  printf("process id    %d\n", getpid());
  printf("stack address %p\n", (void *)name);
  return 0;
}
