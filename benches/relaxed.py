#!/usr/bin/env python3
"""Measures `--order relaxed` beside `--order access` on OREO's Bank: recording, log size and resolving.

The binary is $DITTO, or target/release/ditto. Every figure is the median of three runs.
"""

import json
import os
import re
import resource
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
DITTO = Path(os.environ.get("DITTO", HERE.parent / "target/release/ditto")).resolve()
RUNS = 3
SIZES = ((2, 1_000), (8, 1_000), (2, 100_000), (8, 100_000))


@dataclass(frozen=True)
class Run:
    wall: float
    cpu: float
    output: str
    messages: str


def run(*command: object) -> Run:
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(done.args)} exited with {done.returncode}:\n{done.stderr}")
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Run(wall, cpu, done.stdout, done.stderr)


def count(noun: str, messages: str) -> int:
    found = re.search(rf"(\d+) {noun}", messages)
    return int(found[1]) if found else 0


def measure(folder: Path, threads: int, transfers: int) -> dict[str, float]:
    bank, log, full = (folder / "bank", threads, transfers), folder / "log.dt", folder / "full.dt"
    figures = {"native": 1000 * run(*bank).cpu}
    for order in ("access", "relaxed"):
        recorded = run(DITTO, "record", "--order", order, "-o", log, *bank)
        figures[order] = 1000 * recorded.cpu
        figures[f"{order} log"] = json.loads(run(DITTO, "info", "--json", log).output)["ordering_bytes"] / 1000
    resolved = run(DITTO, "reproduce", log, "-o", full)
    if run(DITTO, "replay", full).output != recorded.output:
        raise SystemExit("the resolved trace replays other balances")
    figures["wall"], figures["cpu"] = resolved.wall, resolved.cpu
    return figures | {noun: count(noun, resolved.messages) for noun in ("conflict", "formula", "read")}


def main() -> None:
    print(
        "| Threads | Transfers | Recording, CPU ms: native / `access` / `relaxed` | Log, kB: `access` / `relaxed` "
        "| `reproduce`, s: wall / CPU | Conflicts | Formulas | Reads by value |"
    )
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("gcc", "-O2", "-pthread", "-Wall", "-Wextra", "-Werror", "-o", folder / "bank", HERE / "bank.c")
        for threads, transfers in SIZES:
            runs = [measure(folder, threads, transfers) for _ in range(RUNS)]
            m = {key: statistics.median(figures[key] for figures in runs) for key in runs[0]}
            print(
                f"| {threads} | {transfers:,} | {m['native']:.0f} / {m['access']:.0f} / {m['relaxed']:.0f} "
                f"| {m['access log']:,.1f} / {m['relaxed log']:,.1f} | {m['wall']:.2f} / {m['cpu']:.2f} "
                f"| {m['conflict']:,.0f} | {m['formula']:,.0f} | {m['read']:,.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
