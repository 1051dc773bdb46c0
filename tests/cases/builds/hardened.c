// Stack canaries, stack probes, fortified calls and branch-target markers.
// flags: -fstack-protector-all -fstack-clash-protection -fcf-protection -D_FORTIFY_SOURCE=2
#include "workload.h"

int main(void) { run_workload(); }
