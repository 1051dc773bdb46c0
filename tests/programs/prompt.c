// Repeats the lines typed on its terminal. After the line "catch" it waits for Ctrl-C, and counts those from then on.
#include "case.h"
#include <termios.h>

static volatile sig_atomic_t interrupts;

static void count(int) { interrupts++; }

int main(void) {
  struct termios settings;
  CHECK(isatty(STDOUT_FILENO) && tcgetpgrp(STDIN_FILENO) == getpgrp() && tcgetattr(STDIN_FILENO, &settings) == 0);
  // Without echo and newline translation the screen shows just what the program writes.
  settings.c_lflag &= ~ECHO, settings.c_oflag &= ~OPOST;
  CHECK(tcsetattr(STDIN_FILENO, TCSANOW, &settings) == 0);
  char line[64];
  for (int prompts = 0; say("prompt %d> ", prompts++) && fgets(line, sizeof line, stdin);) {
    say("got %s", line);
    if (strcmp(line, "catch\n") != 0) continue;
    signal(SIGINT, count);
    say("prompt %d> ", prompts++);
    AWAIT(interrupts);
  }
  say("%d interrupts\n", interrupts);
}
