#!/usr/bin/env python3
"""Compares the time of `ditto races` on a trace with that of running the same kernel under ThreadSanitizer."""

import os
import resource
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

BENCHES = Path(__file__).resolve().parent
DITTO = Path(os.environ.get("DITTO", BENCHES.parent / "target/release/ditto")).resolve()
ROUNDS = 3
# The arguments are two threads and a size.
KERNELS = {"moldyn": ["2", "30"], "montecarlo": ["2", "40000"], "raytracer": ["2", "800"]}

Command = list[str | Path]


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(command: Command) -> tuple[float, float]:
    """Wall and CPU seconds. A race would make either detector exit with a status other than 0."""
    wall, cpu = time.monotonic(), cpu_seconds()
    environment = os.environ | {"TSAN_OPTIONS": "atexit_sleep_ms=0"}
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.monotonic() - wall, cpu_seconds() - cpu


def build(name: str, output: Path, *flags: str) -> Command:
    source = BENCHES / "programs" / f"{name}.c"
    warnings = ["-Wall", "-Wextra", "-Werror"]
    subprocess.run(["gcc", "-O2", "-g", "-pthread", *warnings, *flags, source, "-o", output, "-lm"], check=True)
    return [output, *KERNELS[name]]


def row(name: str, folder: Path) -> str:
    native, sanitized = build(name, folder / name), build(name, folder / f"{name}-tsan", "-fsanitize=thread")
    trace = folder / f"{name}.dt"
    timed([DITTO, "record", "-o", trace, *native])
    commands: list[Command] = [native, sanitized, [DITTO, "races", trace]]
    rounds = [[timed(command) for command in commands] for _ in range(ROUNDS)]
    walls = [f"{statistics.median(times[column][0] for times in rounds):.2f} s" for column in range(len(commands))]
    ratios = [f"{statistics.median(times[2][kind] / times[1][kind] for times in rounds):.2f}" for kind in range(2)]
    return "| " + " | ".join([name, *walls, *ratios]) + " |"


def main() -> None:
    print("| Kernel | Native | ThreadSanitizer | `ditto races` | Ratio of wall time | Ratio of CPU time |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in KERNELS:
            print(row(name, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
