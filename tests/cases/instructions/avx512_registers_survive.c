// All zmm and mask registers survive contended accesses, system calls and a handler that overwrites them.
// needs: avx512f
// also: --cpu native
#include "companion.h"

u64 contended;

void hold_vectors(const char *in, char *out, u64 thread), clobber_vectors(int);
ASSEMBLY(R"(
  .macro each_vector action
  .irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31
  \action \n
  .endr
  .endm
  .macro load n
  vmovdqu64 zmm\n, [rdi + \n * 64]
  .endm
  .macro store n
  vmovdqu64 [r8 + \n * 64], zmm\n
  .endm
  .macro clear n
  vpxord zmm\n, zmm\n, zmm\n
  .endm
hold_vectors:
  each_vector load
  .irp n, 0, 1, 2, 3, 4, 5, 6, 7
  kmovw k\n, [rdi + 2048 + \n * 2]
  .endr
  mov r8, rsi
  inc qword ptr [rip + contended]
  mov rdi, rdx
  mov esi, 10  # SIGUSR1
  mov eax, 200 # tkill
  syscall
  each_vector store
  .irp n, 0, 1, 2, 3, 4, 5, 6, 7
  kmovw [r8 + 2048 + \n * 2], k\n
  .endr
  vzeroupper
  ret
clobber_vectors:
  each_vector clear
  kxorw k1, k1, k1
  ret
)");

static u64 check(long) {
  char in[32 * 64 + 8 * 2], out[sizeof in];
  for (int i = 0; i < 20; i++) {
    fill_with_noise(in, sizeof in);
    hold_vectors(in, out, gettid());
    CHECK(memcmp(in, out, sizeof in) == 0);
  }
  return hash_bytes(out, sizeof out);
}

int main(void) {
  signal(SIGUSR1, clobber_vectors);
  printf("%lx\n", alone_then_racing(check));
}
