// A static, stripped executable, which no preload reaches.
// flags: -static -s
#include "workload.h"

int main(void) { run_workload(); }
