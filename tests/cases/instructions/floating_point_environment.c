// Rounding modes and exception flags belong to a thread: inherited, kept across system calls, reset for a handler.
// flags: -frounding-math -lm
#include "machine.h"
#include <fenv.h>
#include <xmmintrin.h>

static volatile double one = 1, three = 3, zero;

static void handle(int) { CHECK(fegetround() == FE_TONEAREST && _MM_GET_ROUNDING_MODE() == _MM_ROUND_NEAREST); }

static u64 divide(long id) {
  CHECK(fegetround() == FE_UPWARD && _MM_GET_ROUNDING_MODE() == _MM_ROUND_UP);
  fesetround(id ? FE_DOWNWARD : FE_UPWARD);
  feclearexcept(FE_ALL_EXCEPT);
  raise(SIGUSR1);
  for (int i = 0; racing(i, 100); i++) CHECK(fetestexcept(FE_ALL_EXCEPT) == 0);
  CHECK(one / three == (id ? 0x1.5555555555555p-2 : 0x1.5555555555556p-2));
  CHECK(fetestexcept(FE_ALL_EXCEPT) == FE_INEXACT);
  return noise();
}

int main(void) {
  signal(SIGUSR1, handle);
  fesetround(FE_UPWARD);
  printf("%lx\n", race(2, divide));
  feenableexcept(FE_DIVBYZERO);
  CHECK_FAULTS(one = one / zero, SIGFPE, FPE_FLTDIV);
}
