// A static executable on musl, which has its own threads, locks and allocator.
// compiler: musl-gcc
// flags: -static
#include "workload.h"

int main(void) { run_workload(); }
