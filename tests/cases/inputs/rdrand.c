// rdrand in every width, with its success in the carry flag.
// varies
// needs: rdrand
#include "case.h"

#ifndef INSTRUCTION
#define INSTRUCTION "rdrand"
#endif

#define DRAW(operand)                                                                                   \
  ({                                                                                                    \
    register u64 value asm("r15") = -1;                                                                 \
    for (_Bool drawn = 0; !drawn;) asm volatile(INSTRUCTION " " operand : "+r"(value), "=@ccc"(drawn)); \
    u64 result = value;                                                                                 \
    printf("%lx\n", result);                                                                            \
    result;                                                                                             \
  })

int main(void) {
  CHECK(DRAW("%0") != DRAW("%0"));
  CHECK(DRAW("%k0") >> 32 == 0 && DRAW("%w0") >> 16 == -1ul >> 16);
}
