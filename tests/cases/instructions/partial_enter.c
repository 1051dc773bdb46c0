// `enter` pushes some of its frame pointers and then faults. What it has pushed stays.
#include "machine.h"

// Runs `enter` on the stack in rdi, with the frame in rsi.
void enter_on(char *stack, char *frame);
ASSEMBLY("enter_on: mov rsp, rdi; mov rbp, rsi; enter 0, 8; ud2");

int main(void) {
  char *pages = map_pages(2), *frame = map_pages(1);
  CHECK(mprotect(pages, PAGE, PROT_NONE) == 0);
  CHECK(sigaltstack(&(stack_t){.ss_sp = map_pages(16), .ss_size = 16 * PAGE}, NULL) == 0);
  fill_with_noise(frame, PAGE);
  on_signal(SIGSEGV, note_fault, SA_ONSTACK);
  if (!sigsetjmp(fault.escape, 1)) enter_on(pages + PAGE + 32, frame + 128);
  CHECK(fault.info.si_code == SEGV_ACCERR);
  printf("%lx\n", hash_bytes(pages + PAGE, 32));
}
