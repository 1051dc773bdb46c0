// The program's own malloc takes a mutex, so the shim must not allocate on its way to the real lock.
// flags: -fno-builtin
#include "workload.h"

static pthread_mutex_t heap_mutex = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(16) char heap[8 << 20];
static size_t used;

void *malloc(size_t size) {
  pthread_mutex_lock(&heap_mutex);
  char *block = heap + used;
  used += (size + 15) & -16;
  CHECK(used <= sizeof heap);
  pthread_mutex_unlock(&heap_mutex);
  return block;
}

void *calloc(size_t count, size_t size) { return malloc(count * size); }
void *realloc(void *old, size_t size) { return old ? memmove(malloc(size), old, size) : malloc(size); }
void free(void *) {}

int main(void) {
  run_workload();
  CHECK(used > 5000);
}
