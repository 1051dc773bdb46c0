// A child takes a new pseudo-terminal as its own: settings, window size, line editing, and Ctrl-C.
#include "case.h"
#include <sys/ioctl.h>
#include <termios.h>

static void use_terminal(const char *name) {
  struct termios settings;
  struct winsize size;
  char line[16];
  CHECK(setsid() > 0);
  int terminal = open(name, O_RDWR);
  CHECK(isatty(terminal) && !isatty(STDOUT_FILENO) && tcgetpgrp(terminal) == getpid());
  CHECK(ioctl(terminal, TIOCGWINSZ, &size) == 0 && size.ws_row == 24 && size.ws_col == 99);
  CHECK(tcgetattr(terminal, &settings) == 0);
  settings.c_lflag &= ~ECHO;
  CHECK(tcsetattr(terminal, TCSAFLUSH, &settings) == 0 && write(terminal, "?", 1) == 1);
  CHECK(read(terminal, line, sizeof line) == 3 && memcmp(line, "ac\n", 3) == 0 && write(terminal, "!", 1) == 1);
  pause();
}

int main(void) {
  char prompt;
  int master = posix_openpt(O_RDWR | O_NOCTTY);
  CHECK(grantpt(master) == 0 && unlockpt(master) == 0 &&
        ioctl(master, TIOCSWINSZ, &(struct winsize){24, 99, 0, 0}) == 0);
  signal(SIGINT, SIG_DFL);
  pid_t child = checked_fork();
  if (!child) use_terminal(ptsname(master));
  CHECK(read(master, &prompt, 1) == 1 && prompt == '?' && write(master, "ab\177c\n", 5) == 5);
  CHECK(read(master, &prompt, 1) == 1 && prompt == '!' && write(master, "\003", 1) == 1);
  CHECK(status_of(child) == 128 + SIGINT);
  printf("%s %d\n", ptsname(master), child);
}
