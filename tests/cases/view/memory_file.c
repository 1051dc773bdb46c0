// /proc/self/mem reads shared memory, and writes data, constants and code.
// also: --order relaxed
#include "case.h"

static volatile u64 variable;
static const u64 constant = 1;

int main(void) {
  int memory = open("/proc/self/mem", O_RDWR);
  u64 value = noise(), seen = 0;
  CHECK(pwrite(memory, &value, 8, (off_t)&variable) == 8 && variable == value);
  CHECK(lseek(memory, (off_t)&constant, SEEK_SET) > 0 && write(memory, &value, 8) == 8);
  const u64 *volatile hidden = &constant;
  CHECK(*hidden == value && lseek(memory, 0, SEEK_CUR) == (off_t)(&constant + 1));

  // mov eax, 1; ret
  char *code = map_pages(2);
  memcpy(code, "\xb8\1\0\0\0\xc3", 6);
  CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0 && ((int (*)(void))code)() == 1);
  CHECK(pwrite(memory, &value, 4, (off_t)code + 1) == 4 && ((int (*)(void))code)() == (int)value);
  CHECK(munmap(code + PAGE, PAGE) == 0 && pwrite(memory, &value, 8, (off_t)code + PAGE - 3) == 3);
  CHECK_FAILS(pread(memory, &seen, 8, (off_t)code + PAGE), EIO);
  CHECK_FAILS(pread(memory, &seen, 8, 0x7c000000), EIO);
  CHECK_FAILS(pwrite(open("/proc/self/mem", O_RDONLY), &seen, 8, (off_t)&variable), EBADF);

  close(file_with("data", &value, 8));
  char *copy = map(1, PROT_READ, MAP_PRIVATE, open("data", O_RDONLY));
  CHECK(pread(memory, &seen, 8, (off_t)copy) == 8 && seen == value);
  CHECK(pwrite(memory, &value, 8, (off_t)copy + 8) == 8 && WORD(copy + 8) == value);

  char *shared = map(1, READ_WRITE, MAP_SHARED, -1);
  pid_t child = checked_fork();
  if (!child) return WORD(shared) = value, 0;
  CHECK(status_of(child) == 0 && pread(memory, &seen, 8, (off_t)shared) == 8 && seen == value);
  CHECK(pwrite(memory, &value, 8, (off_t)shared + 8) == 8 && WORD(shared + 8) == value);
  say("%lx %lx\n", variable, *hidden);
}
