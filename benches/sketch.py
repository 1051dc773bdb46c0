#!/usr/bin/env python3
"""Attempts that `reproduce` needs from a failing sketch of each program in bugs/, beside the runs of a blind hunt.

Few of the programs ever fail on a quiet machine, so preempt.c delays their threads at random while the sketches are
recorded, and only then. A program that has not failed after `--recordings` runs has no sketch to start from.
"""

import argparse
import math
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from hunt import DITTO, HERE, Bug, build, hunt

RUNS = 1000
SEARCH_TIME = "40s"
# Every program ends in a few milliseconds unless it hangs.
HANG = "3s"


def ditto(folder: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [str(DITTO), *arguments]
    return subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)


def record_failure(bug: Bug, folder: Path, recordings: int) -> int | str:
    """The number of the recording that failed, or why there is none."""
    options = ["--order", "sync", "-o", "sketch.dt", "--keep", "failure", "--timeout", HANG]
    for number in range(1, recordings + 1):
        recorded = ditto(folder, "record", *options, *bug.command)
        if "statically linked" in recorded.stderr:
            return "static"
        if recorded.returncode == 125:
            sys.exit(f"{bug.name}: {recorded.stderr}")
        if recorded.returncode != 0:
            return number
    return f">{recordings}"


def reproduce(bug: Bug, folder: Path, seed: int) -> float:
    """The number of the attempt that succeeded, or infinity."""
    options = ["--runs", str(RUNS), "--time", SEARCH_TIME, "--seed", str(seed)]
    searched = ditto(folder, "reproduce", "sketch.dt", "-o", "full.dt", *options)
    if searched.returncode == 1:
        return math.inf
    found = re.search(r"^ditto: attempt (\d+) reproduced", searched.stderr, re.MULTILINE)
    if searched.returncode != 0 or not found:
        sys.exit(f"{bug.name}: reproduce ended with status {searched.returncode}\n{searched.stderr}")
    return int(found[1])


def cell(value: float) -> str:
    return "gave up" if math.isinf(value) else str(int(value))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="searches and hunts for each figure")
    parser.add_argument("--recordings", type=int, default=100, help="the most sketches to record of each program")
    parser.add_argument("names", nargs="*", help="only these programs")
    options = parser.parse_args()
    seeds = range(1, options.seeds + 1)
    sources = sorted(path for path in (HERE / "bugs").glob("*.c*") if path.stem in (options.names or [path.stem]))

    print("| Bug | Kind | Sketches until one failed | Attempts | Most attempts | Runs of a blind hunt |")
    print("|---|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hook, switch = folder / "preempt.o", folder / "preempt"
        flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-c"]
        subprocess.run(["gcc", *flags, str(HERE / "preempt.c"), "-o", str(hook)], check=True)
        for source in sources:
            bug = build(source, folder, "-fsanitize-coverage=trace-pc", str(hook))
            switch.touch()
            failed = record_failure(bug, folder, options.recordings)
            switch.unlink()
            figures = ["", "", ""]
            if isinstance(failed, int):
                attempts = [reproduce(bug, folder, seed) for seed in seeds]
                blind = statistics.median_high(hunt(bug, folder, seed, RUNS, None) for seed in seeds)
                figures = [cell(value) for value in (statistics.median_high(attempts), max(attempts), blind)]
            print("|", " | ".join([f"`{bug.name}`", bug.kind, str(failed), *figures]), "|", flush=True)


if __name__ == "__main__":
    main()
