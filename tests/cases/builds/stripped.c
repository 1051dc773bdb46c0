// An executable without symbols, bound at start-up and without a PLT.
// flags: -s -fno-plt -Wl,-z,now
#include "workload.h"

int main(void) { run_workload(); }
