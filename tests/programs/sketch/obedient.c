// Does what the letters of its input say: takes one of four mutexes, reads the clock, or fails.
#include "case.h"

int main(void) {
  static pthread_mutex_t named[2];
  pthread_mutex_t *allocated = calloc(2, sizeof *allocated), *mutexes[] = {named, named + 1, allocated, allocated + 1};
  for (int letter; (letter = getchar()) != EOF;) {
    if (letter >= 'a' && letter <= 'd') pthread_mutex_lock(mutexes[letter - 'a']), pthread_mutex_unlock(mutexes[letter - 'a']);
    if (letter == 't') time(NULL);
    if (letter == 'x') abort();
    if (letter == 'y') *(volatile int *)(long)(letter - 'y') = 1;
    if (letter == 'z') say("%d\n", *(volatile int *)(long)(letter - 'z'));
  }
}
