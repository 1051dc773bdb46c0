#!/usr/bin/env python3
"""Attempts that `reproduce` needs from a failing sketch of each program in bugs/, beside the runs of a blind hunt.

Few of the programs ever fail on a quiet machine, so preempt.c delays their threads at random while the sketches are
recorded, and only then. Every other recording also has `--chaos`. A program that has not failed after `--recordings`
runs has no sketch to start from.
"""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from hunt import HERE, Bug, build, ditto, hunt, sources, tries

RUNS = 1000
SEARCH_TIME = "40s"
# Every program ends in a few milliseconds unless it hangs.
HANG = "3s"


def record_failure(bug: Bug, folder: Path, recordings: int) -> int | str:
    """The number of the recording that failed, or why there is none."""
    options = ["--order", "sync", "-o", "sketch.dt", "--keep", "failure", "--timeout", HANG]
    for number in range(1, recordings + 1):
        chaos = ["--seed", str(number)] if number % 2 == 0 else []
        recorded = ditto(folder, "record", *options, *chaos, *bug.command)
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
    search = ditto(folder, "reproduce", "sketch.dt", "-o", "full.dt", *options)
    return tries(bug, search, 0, r"attempt (\d+) reproduced")


def cell(value: float) -> str:
    return "gave up" if math.isinf(value) else str(int(value))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="searches and hunts for each figure")
    parser.add_argument("--recordings", type=int, default=500, help="the most sketches to record of each program")
    parser.add_argument("names", nargs="*", help="only these programs")
    options = parser.parse_args()
    seeds = range(1, options.seeds + 1)

    print("| Bug | Kind | Sketches until one failed | Attempts | Most attempts | Runs of a blind hunt |")
    print("|---|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hook, switch = folder / "preempt.o", folder / "preempt"
        flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-c"]
        subprocess.run(["gcc", *flags, str(HERE / "preempt.c"), "-o", str(hook)], check=True)
        for source in sources(options.names):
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
