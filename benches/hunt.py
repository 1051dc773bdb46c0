#!/usr/bin/env python3
"""Median runs to failure for each program in bugs/: natively, under the portfolio, and under each strategy alone.

The defaults take about two minutes. `--seeds 5 --runs 1000 --native 1000` gives firmer figures, in much longer.
"""

import argparse
import math
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
DITTO = Path(os.environ.get("DITTO", HERE.parent / "target/release/ditto")).resolve()
STRATEGIES = ["parallel", "sampling", "turns", "pct", "hold", "pair", "starve"]
PORTFOLIO_RUNS = 1000
# Every program ends in a few milliseconds unless it has deadlocked.
NATIVE_TIMEOUT = 1.0


@dataclass(frozen=True)
class Bug:
    name: str
    kind: str
    threads: str
    command: list[str]


def build(source: Path, folder: Path, *extra: str) -> Bug:
    notes = dict(re.findall(r"^// ([a-z-]+): (.*)$", source.read_text(), re.MULTILINE))
    program = folder / source.stem
    compiler = "g++" if source.suffix == ".cpp" else "gcc"
    flags = ["-O1", "-g", "-pthread", "-Wall", "-Wextra", "-Werror", *notes.get("flags", "").split()]
    subprocess.run([compiler, str(source), *flags, *extra, "-o", str(program)], check=True)
    shell = ["sh", "-c", '"$0" && echo passed'] if notes.get("started-by") == "shell" else []
    return Bug(source.stem, notes["kind"], notes["threads"], [*shell, str(program)])


def fails_natively(bug: Bug, folder: Path) -> bool:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(bug.command, cwd=folder, stdout=quiet, stderr=subprocess.PIPE, process_group=0) as process:
        try:
            process.communicate(timeout=NATIVE_TIMEOUT)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
        return process.wait() != 0


def ditto(folder: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [str(DITTO), *arguments]
    return subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)


def tries(bug: Bug, search: subprocess.CompletedProcess[str], success: int, message: str) -> float:
    """The number in the `message` of a search that ended with `success`, or infinity if it gave up."""
    if search.returncode == 1 - success:
        return math.inf
    found = re.search(f"^ditto: {message}", search.stderr, re.MULTILINE)
    if search.returncode != success or not found:
        sys.exit(f"{bug.name}: the search ended with status {search.returncode}\n{search.stderr}")
    return int(found[1])


def hunt(bug: Bug, folder: Path, seed: int, runs: int, strategy: str | None) -> float:
    options = ["--seed", str(seed), "--runs", str(runs), *(["--strategy", strategy] if strategy else [])]
    return tries(bug, ditto(folder, "hunt", *options, *bug.command), 1, r"run (\d+) failed")


def sources(names: list[str]) -> list[Path]:
    return sorted(path for path in (HERE / "bugs").glob("*.c*") if path.stem in (names or [path.stem]))


def median_of_hunts(bug: Bug, folder: Path, seeds: int, runs: int, strategy: str) -> float:
    results: list[float] = []
    for seed in range(1, seeds + 1):
        results.append(hunt(bug, folder, seed, runs, strategy))
        if results.count(math.inf) > seeds // 2:
            return math.inf
    return statistics.median_high(results)


def cell(value: float, limit: int) -> str:
    return f">{limit}" if math.isinf(value) else str(int(value))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="hunts for each figure")
    parser.add_argument("--runs", type=int, default=50, help="limit for a single strategy; 0 leaves them out")
    parser.add_argument("--native", type=int, default=300, help="native runs of each program")
    parser.add_argument("names", nargs="*", help="only these programs")
    options = parser.parse_args()
    strategies = STRATEGIES if options.runs else []

    native = f"Native failures in {options.native}"
    print("| Bug | Kind | Threads |", " | ".join([native, "Portfolio", "Its worst", *strategies]), "|")
    print("|---|---|" + "--:|" * (4 + len(strategies)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for source in sources(options.names):
            bug = build(source, folder)
            failures = sum(fails_natively(bug, folder) for _ in range(options.native))
            portfolio = [hunt(bug, folder, seed, PORTFOLIO_RUNS, None) for seed in range(1, options.seeds + 1)]
            cells = [f"`{bug.name}`", bug.kind, bug.threads, str(failures)]
            cells += [cell(value, PORTFOLIO_RUNS) for value in (statistics.median_high(portfolio), max(portfolio))]
            for strategy in strategies:
                cells.append(cell(median_of_hunts(bug, folder, options.seeds, options.runs, strategy), options.runs))
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
