// A correct AddressSanitizer build passes the leak check at its end.
// flags: -O1 -fsanitize=address
#include "workload.h"

int main(void) { run_workload(); }
