// An executable at a fixed low address, with absolute operands.
// flags: -fno-pie -no-pie
#include "workload.h"

int main(void) { run_workload(); }
