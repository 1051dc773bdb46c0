// What the kernels share.
#pragma once
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

typedef unsigned long u64;

// One step of an order-sensitive hash.
static inline u64 mix(u64 hash, u64 value) {
  hash = (hash ^ value) * 0x9e3779b97f4a7c15ul;
  return hash ^ (hash >> 29);
}

// Runs body(0) .. body(count - 1) as threads and hashes what they return.
static inline u64 run_threads(long count, void *(*body)(void *)) {
  pthread_t threads[count];
  u64 hash = 0;
  for (long i = 0; i < count; i++)
    if (pthread_create(&threads[i], NULL, body, (void *)i)) abort();
  for (long i = 0; i < count; i++) {
    void *result;
    if (pthread_join(threads[i], &result)) abort();
    hash = mix(hash, (u64)result);
  }
  return hash;
}

static inline long argument_or(int argc, char **argv, int index, long fallback) {
  return index < argc ? atol(argv[index]) : fallback;
}
