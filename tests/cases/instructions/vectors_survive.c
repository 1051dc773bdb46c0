// All sixteen ymm registers survive contended accesses, first-time translation, system calls and rdtsc.
// needs: avx
// also: --order access
#include "companion.h"

u64 contended;

void hold_vectors(const char *in, char *out);
ASSEMBLY(R"(
hold_vectors:
  .irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
  vmovdqu ymm\n, [rdi + \n * 32]
  .endr
  mov r8d, 200
1:inc qword ptr [rip + contended]
  dec r8d
  jnz 1b
  rdtsc
  mov eax, 24 # sched_yield
  syscall
  lea rax, [rip + 2f]
  jmp rax
2:.irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
  vmovdqu [rsi + \n * 32], ymm\n
  .endr
  vzeroupper
  ret
)");

static u64 check(long) {
  char in[16 * 32], out[16 * 32];
  for (int i = 0; i < 16; i++) {
    fill_with_noise(in, sizeof in);
    hold_vectors(in, out);
    CHECK(memcmp(in, out, sizeof in) == 0);
  }
  return contended;
}

int main(void) { printf("%lx\n", alone_then_racing(check)); }
