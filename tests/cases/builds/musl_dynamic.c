// musl's dynamic loader, which is given the same preload as glibc's.
// compiler: musl-gcc
// expect-stderr: \A\z
#include "workload.h"

int main(void) { run_workload(); }
