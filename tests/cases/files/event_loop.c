// epoll over an eventfd that threads bump, a timerfd and an inotify watch.
#include "case.h"
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/timerfd.h>

static int counter;

static u64 bump(long) {
  for (long i = 0; racing(i, 50); i++) send_word(counter, 1);
  return close(open("created", O_CREAT | O_WRONLY, 0600));
}

int main(void) {
  int poller = epoll_create1(0), timer = timerfd_create(CLOCK_MONOTONIC, 0), watcher = inotify_init1(0);
  int sources[] = {counter = eventfd(0, 0), timer, watcher};
  for (int i = 0; i < 3; i++)
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, sources[i], &(struct epoll_event){EPOLLIN, {.u64 = i}}) == 0);
  CHECK(timerfd_settime(timer, 0, &(struct itimerspec){.it_value.tv_nsec = 200000}, NULL) == 0);
  CHECK(inotify_add_watch(watcher, ".", IN_CREATE) > 0);
  spawn(bump, 0), spawn(bump, 0);
  u64 totals[3] = {0};
  while (totals[0] < 100 || !totals[1] || !totals[2]) {
    struct epoll_event events[3];
    int count = epoll_wait(poller, events, 3, -1);
    CHECK(count > 0);
    for (int i = 0; i < count; i++) {
      u64 source = events[i].data.u64, record[32];
      CHECK(read(sources[source], record, sizeof record) >= 8);
      CHECK(source != 2 || strcmp((char *)record + sizeof(struct inotify_event), "created") == 0);
      printf("%lu %lu\n", source, totals[source] += record[0]);
    }
  }
  CHECK(totals[0] == 100 && totals[1] == 1);
}
