// The thread pointer can be read and moved, by instruction and by arch_prctl, and fs operands follow it.
// needs: fsgsbase
// flags: -fno-stack-protector
#include "companion.h"
#include <asm/prctl.h>

static u64 check(long) {
  u64 block[2] = {0, noise()}, original, reported, loaded, call = SYS_arch_prctl;
  asm volatile("rdfsbase %0" : "=r"(original));
  CHECK(syscall(SYS_arch_prctl, ARCH_GET_FS, &reported) == 0 && reported == original && original == pthread_self());
  asm volatile("wrfsbase %1; mov %%fs:8, %0; wrfsbase %2" : "=&r"(loaded) : "r"(block), "r"(original) : "memory");
  CHECK(loaded == block[1]);
  asm volatile("syscall; incq %%fs:8; rdfsbase %1; wrfsbase %4"
               : "+a"(call), "=&r"(reported)
               : "D"(ARCH_SET_FS), "S"(block), "r"(original)
               : "rcx", "r11", "memory");
  CHECK(reported == (u64)block && block[1] == loaded + 1);

  u64 *to = block, from = 0x10;
  asm volatile("fs movsq" : "+D"(to), "+S"(from) : : "memory");
  CHECK(block[0] == WORD(original + 0x10));
  return loaded;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
