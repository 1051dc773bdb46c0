// A 32-bit program that only exits, and needs no 32-bit libc to build.
void _start(void) { asm volatile("int $0x80" : : "a"(1), "b"(0)); }
