// One thread fills buffers of 4 KiB, and another reads and frees them. Argument: buffers.
#include "bench.h"

#define MOST_WAITING 256

struct buffer {
  struct buffer *later;
  uint64_t words[511];
};

static struct {
  pthread_mutex_t lock;
  pthread_cond_t has_room, has_buffer;
  struct buffer *oldest, *newest;
  int waiting;
} line = {.lock = PTHREAD_MUTEX_INITIALIZER, .has_room = PTHREAD_COND_INITIALIZER, .has_buffer = PTHREAD_COND_INITIALIZER};
static long buffer_count;

static void append(struct buffer *buffer) {
  pthread_mutex_lock(&line.lock);
  while (line.waiting == MOST_WAITING) pthread_cond_wait(&line.has_room, &line.lock);
  *(line.waiting++ ? &line.newest->later : &line.oldest) = buffer;
  line.newest = buffer;
  pthread_mutex_unlock(&line.lock);
  pthread_cond_signal(&line.has_buffer);
}

static struct buffer *take(void) {
  pthread_mutex_lock(&line.lock);
  while (!line.waiting) pthread_cond_wait(&line.has_buffer, &line.lock);
  struct buffer *buffer = line.oldest;
  if (--line.waiting) line.oldest = buffer->later;
  pthread_mutex_unlock(&line.lock);
  pthread_cond_signal(&line.has_room);
  return buffer;
}

static uint64_t fill_or_drain(long rank) {
  uint64_t state = 0;
  for (long left = buffer_count; left > 0; left--) {
    struct buffer *buffer = rank == 0 ? reserve(sizeof *buffer) : take();
    uint64_t *end = buffer->words + sizeof buffer->words / sizeof *buffer->words;
    if (rank == 0) {
      for (uint64_t *word = buffer->words; word < end; word++) *word = draw(&state);
      append(buffer);
    } else {
      for (uint64_t *word = buffer->words; word < end; word++) state = digest_of(state, *word);
      free(buffer);
    }
  }
  return state;
}

int main(int, char **words) {
  buffer_count = next_number(&words);
  printf("digest %lx\n", run_team(2, fill_or_drain));
}
