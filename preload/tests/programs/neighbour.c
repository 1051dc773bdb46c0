// Another preloaded library: an allocator that takes a mutex, and a wrapper of `rand`. The loader allocates before any
// constructor has run.

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { HEADER = 16 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static _Alignas(HEADER) char heap[1 << 22];
static size_t used;

static void *allocate(size_t size) {
    pthread_mutex_lock(&mutex);
    char *block = heap + used + HEADER;
    used += HEADER + (size + HEADER - 1) / HEADER * HEADER;
    pthread_mutex_unlock(&mutex);
    memcpy(block - HEADER, &size, sizeof size);
    return block;
}

void *malloc(size_t size) {
    return allocate(size);
}

void *calloc(size_t count, size_t size) {
    return allocate(count * size);
}

void *realloc(void *old, size_t size) {
    size_t old_size = 0;
    void *block = allocate(size);
    if (old != NULL) {
        memcpy(&old_size, (char *)old - HEADER, sizeof old_size);
        memcpy(block, old, old_size < size ? old_size : size);
    }
    return block;
}

void free(void *block) {
    (void)block;
}

int rand(void) {
    static const char note[] = "neighbour's rand\n";
    int (*next)(void) = (int (*)(void))dlsym(RTLD_NEXT, "rand");
    return write(STDERR_FILENO, note, sizeof note - 1) < 0 ? -1 : next();
}
