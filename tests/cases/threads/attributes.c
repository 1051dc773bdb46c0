// The smallest stack is enough, a stack of the program's own is the one used, and names and destructors work.
#include "case.h"
#include <limits.h>

static pthread_key_t key;
static u64 destroyed;

static void destroy(void *value) { destroyed += (u64)value; }

static u64 describe(long amount) {
  char name[16];
  CHECK(pthread_setname_np(pthread_self(), "worker") == 0 && pthread_getname_np(pthread_self(), name, 16) == 0);
  CHECK(strcmp(name, "worker") == 0 && pthread_setspecific(key, (void *)amount) == 0);
  return (u64)__builtin_frame_address(0);
}

int main(void) {
  pthread_attr_t attributes;
  pthread_key_create(&key, destroy);
  pthread_attr_init(&attributes);
  CHECK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) == 0);
  printf("%lx\n", join(spawn_with(&attributes, describe, 1)));
  char *stack = malloc(1 << 16);
  CHECK(pthread_attr_setstack(&attributes, stack, 1 << 16) == 0);
  CHECK(join(spawn_with(&attributes, describe, 2)) - (u64)stack < 1 << 16 && destroyed == 3);

  // For the first thread glibc finds the stack in /proc/self/maps.
  void *lowest;
  size_t size;
  CHECK(pthread_getattr_np(pthread_self(), &attributes) == 0 &&
        pthread_attr_getstack(&attributes, &lowest, &size) == 0);
  CHECK((u64)&size - (u64)lowest < size);
  printf("%p %zu\n", lowest, size);
}
