#!/usr/bin/env python3
"""Times reverse execution at the end of a 10-second recording, against one whole replay of it.

Arguments, both optional: the seconds to record, and the words that each thread writes as a power of two.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

DITTO = Path(os.environ.get("DITTO", Path(__file__).resolve().parent.parent / "target/release/ditto")).resolve()
SECONDS = int(sys.argv[1]) if len(sys.argv) > 1 else 10

# Two threads work, each in a table of its own, and now and then update a value that they share. Main sleeps and fails.
# Arguments: seconds, and words per table as a power of two.
PROGRAM = r"""
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

static volatile unsigned long early, shared, late, done;
static unsigned long words;

static void *work(void *seed) {
  unsigned long *table = calloc(words, 8), state = (unsigned long)seed, mask = words - 1;
  while (!done) {
    unsigned long start = shared;
    for (unsigned long i = 0; i < 100000; i++) {
      state = (state ^ state >> 29) * 0x9e3779b97f4a7c15 + table[(start + i + 1) & mask];
      table[(start + i) & mask] += state;
    }
    shared += 100000;
  }
  return table;
}

int main(int argc, char **argv) {
  pthread_t threads[2];
  words = 1ul << atoi(argv[2]);
  for (long id = 0; id < 2; id++) pthread_create(&threads[id], NULL, work, (void *)(id + 1));
  early = 1;
  sleep(atoi(argv[1]));
  done = 1;
  for (int id = 0; id < 2; id++) pthread_join(threads[id], NULL);
  late = 1;
  late = 2;
  late = 3;
  abort();
}
"""

CLOCK = "python import time; print('clock', time.monotonic())"
# Every process of the replay is a child of ditto, as gdb is.
MEMORY = (
    "python import os, pathlib; ditto = os.getppid(); "
    "children = pathlib.Path(f'/proc/{ditto}/task/{ditto}/children').read_text().split(); "
    "os.system('cat ' + ' '.join(f'/proc/{pid}/smaps_rollup' for pid in children if int(pid) != os.getpid()))"
)


def row(folder: Path, bits: int) -> str:
    program, trace = folder / "work", folder / "trace.dt"
    subprocess.run([DITTO, "record", "-o", trace, program, str(SECONDS), str(bits)], capture_output=True, check=False)
    start = time.monotonic()
    replayed = subprocess.run([DITTO, "replay", trace], capture_output=True, check=False)
    whole = time.monotonic() - start
    assert replayed.returncode == 134, replayed.stderr

    line = next(number for number, text in enumerate(PROGRAM.splitlines(), 1) if "late = 3" in text)
    commands = [f"tbreak work.c:{line}", CLOCK, "continue", CLOCK, "reverse-step", CLOCK, "reverse-step", CLOCK]
    commands += [MEMORY, "watch -l early", CLOCK, "reverse-continue", CLOCK]
    script = [part for command in commands for part in ("-ex", command)]
    shown = subprocess.run(
        [DITTO, "debug", trace, "--", "-nx", "-batch", *script], capture_output=True, text=True, check=True
    ).stdout
    assert all(text in shown for text in ("late = 2", "late = 1", "early = 1")), shown
    clocks = [float(clock) for clock in re.findall(r"^clock (\S+)", shown, re.MULTILINE)]
    forwards, first, second, _, backwards = (after - before for before, after in pairwise(clocks))
    memory = sum(int(size) for size in re.findall(r"^Pss_Anon: +(\d+)", shown, re.MULTILINE)) / 1024
    cells = [f"{seconds:.3f} s ({seconds / whole:.3f}x)" for seconds in (first, second)]
    cells += [f"{seconds:.1f} s ({seconds / whole:.1f}x)" for seconds in (backwards, forwards)]
    return "| " + " | ".join([f"{16 * 2**bits / 2**20:g} MB", f"{whole:.1f} s", *cells, f"{memory:.0f} MB"]) + " |"


def main() -> None:
    print("| Memory written | Whole replay | `reverse-step` | The next one |", end=" ")
    print("`reverse-continue` | `continue` | Memory used |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "work.c").write_text(PROGRAM)
        subprocess.run(["gcc", "-O2", "-g", "-pthread", "work.c", "-o", "work"], cwd=folder, check=True)
        print(row(folder, int(sys.argv[2]) if len(sys.argv) > 2 else 19), flush=True)


if __name__ == "__main__":
    main()
