// A correct AddressSanitizer build exits cleanly, although the leak check at its end would use ptrace.
// flags: -O1 -fsanitize=address
#include "workload.h"

int main(void) { run_workload(); }
