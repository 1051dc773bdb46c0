// A flaky crash. One thread checks a pointer and then uses it, while another now and then clears it for a moment.

#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

enum { REQUESTS = 4000000, REPORT_EVERY = 200000 };

struct connection {
  long requests;
};

static struct connection server;
static struct connection *volatile connection = &server;

static void *keep_reconnecting(void *unused) {
  for (;;) {
    usleep(200);
    connection = NULL;
    usleep(1);
    connection = &server;
  }
  return unused;
}

int main(void) {
  pthread_t reconnector;
  // Unbuffered, so that the crash loses no output.
  setbuf(stdout, NULL);
  pthread_create(&reconnector, NULL, keep_reconnecting, NULL);

  for (long request = 0; request < REQUESTS; request++) {
    if (request % REPORT_EVERY == 0) printf("request %ld, %ld sent\n", request, server.requests);
    // The bug: the pointer is read twice, and may be NULL the second time.
    if (connection != NULL) connection->requests++;
  }
  printf("no crash this time\n");
  return 0;
}
