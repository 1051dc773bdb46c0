#!/usr/bin/env python3
"""Records the racy programs of tests/cases/races many times under several settings, and replays every recording."""

import collections
import contextlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from measuring.commands import CPUS, DITTO, ROOT, Command, Failure, build, on_cpus, run, scratch
from measuring.page import Page, parser, positive, table

CASES = ROOT / "tests/cases"
SETTINGS = [f"--order {order} --cores {cores}" for cores in (2, 8) for order in ("auto", "owner", "access")]
SETTINGS.append("--order auto --cores 1")
SAME, DIVERGED, UNRECORDED = "Replayed exactly", "Diverged", "Recording failed"


@dataclass(frozen=True)
class Case:
    binary: Path
    status: int


def cases(names: list[str]) -> Iterator[Case]:
    """Those that this CPU can run. tests/README.md describes the directives."""
    features = set(Path("/proc/cpuinfo").read_text().split())
    for source in (CASES / f"races/{name}.c" for name in names):
        directives = dict(re.findall(r"^// (flags|needs|exit): (.*)$", source.read_text(), re.MULTILINE))
        if features.issuperset(directives.get("needs", "").split()):
            binary = build(source, f"-I{CASES}", *directives.get("flags", "").split())
            yield Case(binary, int(directives.get("exit", 0)))


def program_errors(stderr: str) -> list[str]:
    return [line for line in stderr.splitlines() if not line.startswith("ditto:")]


def attempt(case: Case, setting: str, replay_under: Command, keep: Path) -> str:
    folder = Path(tempfile.mkdtemp(prefix=f"{case.binary.name}-", dir=scratch()))
    trace, verdict = folder / "trace.dt", UNRECORDED
    try:
        recorded = run([DITTO, "record", "-o", trace, *setting.split(), "--", case.binary], cwd=folder)
        (folder / "recorded.out").write_bytes(recorded.stdout)
        if recorded.status != case.status:
            raise Failure(f"record exited with {recorded.status}: {recorded.stderr}")
        verdict = DIVERGED
        replayed = run([*replay_under, DITTO, "replay", trace], cwd=folder)
        (folder / "replayed.out").write_bytes(replayed.stdout)
        if replayed.status != recorded.status:
            raise Failure(f"replay exited with {replayed.status}: {replayed.stderr}")
        if replayed.stdout != recorded.stdout or program_errors(replayed.stderr) != program_errors(recorded.stderr):
            raise Failure(f"the output differs\nrecorded errors: {recorded.stderr}\nreplayed errors: {replayed.stderr}")
    except Failure as failure:
        (folder / "failure.txt").write_text(f"{case.binary.name} {setting}\n{failure}\n")
        keep.mkdir(parents=True, exist_ok=True)
        print(f"{verdict}: {case.binary.name} {setting}: kept in {shutil.move(folder, keep)}", file=sys.stderr)
        return verdict
    shutil.rmtree(folder)
    return SAME


@contextlib.contextmanager
def load(processes: int) -> Iterator[None]:
    # Each also ends by itself if this script is killed.
    spin = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(100000))"
    spinners = [subprocess.Popen([sys.executable, "-c", spin, str(os.getpid())]) for _ in range(processes)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def main() -> int:
    options = parser(__doc__)
    options.add_argument("-n", "--recordings", type=positive, default=1000, help="how many (default 1000)")
    options.add_argument("--seconds", type=positive, help="start no recording after this long")
    options.add_argument("--jobs", type=positive, default=1, help="recordings at once (default 1)")
    options.add_argument("--load", action="store_true", help="keep every CPU busy meanwhile")
    options.add_argument("--one-core", action="store_true", help="replay on one CPU")
    options.add_argument("--keep", type=Path, default=ROOT / "target/stress", help="for failures (target/stress)")
    options.add_argument("names", nargs="*", help="only these cases, such as counters; leaves docs/ alone")
    arguments = options.parse_args()
    page = Page(arguments.quick, bool(arguments.names))
    known = sorted(source.stem for source in CASES.glob("races/*.c"))
    if unknown := set(arguments.names) - set(known):
        options.error(f"no case is called {min(unknown)}; there are {', '.join(known)}")
    programs = list(cases(arguments.names or (known[:2] if arguments.quick else known)))
    if not programs:
        options.error("this CPU can run none of these cases")
    # Every pair comes up once per cycle, and a run that is cut short still has all settings.
    pairs = [
        (case, SETTINGS[(index + shift) % len(SETTINGS)])
        for shift in range(len(SETTINGS))
        for index, case in enumerate(programs)
    ]
    count = min(arguments.recordings, 14) if arguments.quick else arguments.recordings
    plan = list(itertools.islice(itertools.cycle(pairs), count))
    deadline = time.monotonic() + (arguments.seconds or float("inf"))

    def step(pair: tuple[Case, str]) -> tuple[str, str] | None:
        if time.monotonic() > deadline:
            return None
        return pair[1], attempt(*pair, on_cpus(1) if arguments.one_core else (), arguments.keep)

    with load(len(CPUS) if arguments.load else 0), ThreadPoolExecutor(arguments.jobs) as pool:
        counts = collections.Counter(filter(None, pool.map(step, plan)))
    verdicts = SAME, DIVERGED, UNRECORDED
    rows = [[f"`{setting}`", *(counts[setting, verdict] for verdict in verdicts)] for setting in SETTINGS]
    totals = [sum(counts[setting, verdict] for setting in SETTINGS) for verdict in verdicts]
    method = f"{sum(totals):,} recordings of {len(programs)} programs"
    page.fill("stress", table(["Setting", *verdicts], [*rows, ["all", *totals]]), method=method)
    return any(totals[1:])


if __name__ == "__main__":
    sys.exit(main())
