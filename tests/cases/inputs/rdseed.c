// rdseed in every width, with its success in the carry flag.
// varies
// needs: rdseed
#define INSTRUCTION "rdseed"
#include "rdrand.c"
