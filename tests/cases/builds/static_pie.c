// A static executable that relocates itself.
// flags: -static-pie
#include "workload.h"

int main(void) { run_workload(); }
