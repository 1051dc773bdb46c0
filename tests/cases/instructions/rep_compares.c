// repe and repne stop at the right element with the right flags, and do not touch what lies beyond it.
#include "companion.h"

static u64 check(long) {
  char *text = map_pages(4), *copy = map_pages(3), *end = text + 3 * PAGE;
  CHECK(mprotect(end, PAGE, PROT_NONE) == 0);
  memset(text, 'a', 3 * PAGE - 1), memset(copy, 'a', 3 * PAGE);
  u64 start = noise() % (2 * PAGE), left = -1;
  char *at = text + start, *other = copy + start;
  _Bool equal, below;

  asm volatile("repne scasb" : "+D"(at), "+c"(left), "=@ccz"(equal) : "a"(0) : "memory");
  CHECK(equal && at == end && ~left == 3 * PAGE - start);

  at = text + start, left = 1 << 20;
  asm volatile("repe cmpsb" : "+S"(at), "+D"(other), "+c"(left), "=@ccz"(equal), "=@ccb"(below) : : "memory");
  CHECK(!equal && below && at == end && other == copy + 3 * PAGE);

  at = text, other = copy + 1, left = 700;
  asm volatile("repe cmpsq" : "+S"(at), "+D"(other), "+c"(left), "=@ccz"(equal) : : "memory");
  CHECK(equal && left == 0 && at == text + 5600);

  text[start] = 'b', at = end - 2, left = 3 * PAGE;
  asm volatile("std; repe scasb; cld" : "+D"(at), "+c"(left), "=@ccz"(equal) : "a"('a') : "memory");
  CHECK(!equal && at == text + start - 1);
  return start;
}

int main(void) { printf("%lx\n", alone_then_in_turns(check)); }
