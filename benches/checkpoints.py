#!/usr/bin/env python3
"""Measures how long a checkpoint pauses a program and what it stores, by the size of the heap and how much changes."""

import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

DITTO = Path(os.environ.get("DITTO", Path(__file__).resolve().parent.parent / "target/release/ditto")).resolve()
SECONDS = 3

# Arguments: megabytes of heap, megabytes that keep changing, seconds. The heap does not compress.
PROGRAM = r"""
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  size_t words = atol(argv[1]) * 125000, changing = atol(argv[2]) * 125000;
  unsigned long *heap = malloc(words * 8), state = 1;
  for (size_t i = 0; i < words; i++) heap[i] = state = (state ^ state >> 29) * 0x9e3779b97f4a7c15 + 1;
  for (time_t end = time(NULL) + atol(argv[3]); time(NULL) < end;)
    for (size_t i = 0; i < changing; i++) heap[i] += i;
  printf("%lx\n", heap[0] + heap[changing - 1]);
  free(heap);
}
"""


def timed(*command: str | Path) -> float:
    start = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return time.monotonic() - start


def row(folder: Path, heap: int, changing: int, flags: list[str]) -> str:
    program, trace = folder / "heap", folder / "trace.dt"
    subprocess.run(["gcc", "-O2", *flags, "-xc", "-", "-o", program], input=PROGRAM, text=True, check=True)
    timed(DITTO, "record", "-o", trace, "--checkpoint-every", "500ms", program, str(heap), str(changing), str(SECONDS))
    info = json.loads(subprocess.run([DITTO, "info", "--json", trace], check=True, capture_output=True).stdout)
    checkpoints = info["checkpoints"][1:]
    pauses = [checkpoint["pause_seconds"] * 1e3 for checkpoint in checkpoints]
    stored = statistics.median(checkpoint["stored_bytes"] for checkpoint in checkpoints) / 1e6
    whole, last = timed(DITTO, "replay", trace), timed(DITTO, "replay", "--from", "last", trace)
    trace.unlink()
    name = f"{heap} MB" + (", AddressSanitizer" if flags else "")
    cells = [name, f"{changing} MB", f"{statistics.median(pauses):.1f} ms", f"{max(pauses):.1f} ms", f"{stored:.1f} MB"]
    return "| " + " | ".join([*cells, f"{whole:.2f} s", f"{last:.2f} s"]) + " |"


def main() -> None:
    print("| Heap | Changing | Median pause | Longest pause | Median stored | Whole replay | `--from last` |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for heap, changing in [(1, 1), (100, 1), (100, 100), (500, 1)]:
            print(row(Path(folder), heap, changing, []), flush=True)
        print(row(Path(folder), 1, 1, ["-fsanitize=address"]))


if __name__ == "__main__":
    main()
