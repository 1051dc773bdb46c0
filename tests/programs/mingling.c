// Three processes of two threads race to a pipe and to shared memory, sleep for seconds, and print all they saw of chance.
#include "../cases/case.h"

static int channel[2];
static volatile u64 *digest;

static void *mingle(void *index) {
  void *block = malloc(100);
  for (int round = 0; round < 10; round++) {
    u64 word = mix(noise(), (u64)block + (u64)index);
    send_word(channel[1], word);
    *digest = mix(*digest, word);
    if (round == 5 && getenv("SLEEP")) sleep(100);
  }
  return NULL;
}

int main(void) {
  digest = mmap(NULL, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  CHECK(pipe(channel) == 0);
  for (int i = 0; i < 3; i++) {
    if (checked_fork()) continue;
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, mingle, (void *)1) == 0);
    mingle(NULL);
    _exit(pthread_join(thread, NULL));
  }
  close(channel[1]);
  u64 order = 0;
  for (u64 word; read(channel[0], &word, sizeof word) > 0;) order = mix(order, word);
  while (wait(NULL) > 0) continue;
  say("%lx %lx %p\n", order, *digest, malloc(1));
}
