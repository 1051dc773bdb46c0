// A static executable that starts with nothing but the kernel's registers and stack.
// flags: -static -nostdlib -fno-stack-protector
// expect: \A[a-p]{16}\n\z
// exit: 1
#include <sys/syscall.h>

static long call(long number, long first, long second, long third) {
  asm volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third) : "rcx", "r11", "memory");
  return number;
}

asm(".globl _start; _start: mov %rsp, %rdi; call start");

void start(long *stack) {
  char line[17];
  call(SYS_getrandom, (long)line, 16, 0);
  for (int i = 0; i < 16; i++) line[i] = 'a' + (line[i] & 15);
  line[16] = '\n';
  call(SYS_write, 1, (long)line, sizeof line);
  call(SYS_exit, stack[0], 0, 0);
}
