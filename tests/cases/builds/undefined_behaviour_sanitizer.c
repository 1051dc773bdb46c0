// UBSan's report replays.
// flags: -fsanitize=undefined
// expect-stderr: signed integer overflow
#include "workload.h"

int main(void) {
  volatile int large = INT32_MAX - noise() % 100;
  large += 100;
  run_workload();
}
