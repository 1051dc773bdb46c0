// Maps the file that it is given, follows its first byte up to 5, and copies each value to the second byte.
#include "case.h"

int main(int, char **arguments) {
  volatile char *shared = map(1, READ_WRITE, MAP_SHARED, open(arguments[1], O_RDWR));
  for (int wanted = 0; wanted <= 5; wanted++) {
    u64 looks = 1;
    for (; shared[0] != wanted; looks++) usleep(100);
    shared[1] = wanted;
    say("saw %d after %lu looks\n", wanted, looks);
  }
}
