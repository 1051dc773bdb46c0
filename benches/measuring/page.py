"""Prints a benchmark's tables, and writes them into their marked regions of docs/performance.md."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .commands import CPUS, DITTO, ROOT, Failure

PAGE = ROOT / "docs/performance.md"


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not a positive whole number")
    return int(text)


def parser(description: str | None, rounds: int = 0) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="tiny sizes, to try the script; writes to target/quick")
    if rounds:
        result.add_argument("--rounds", type=positive, default=rounds, help=f"runs for each median (default {rounds})")
    return result


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---", *["---:"] * (len(head) - 1)], *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def size(count: float) -> str:
    for unit, scale in (("MB", 1e6), ("KB", 1e3)):
        if count >= scale:
            return f"{count / scale:.1f} {unit}"
    return f"{count:.0f} B"


def against(text: str, figure: float, most: float) -> str:
    return text if figure <= most else f"**{text}**"


def machine() -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    linux = ".".join(os.uname().release.split(".")[:2])
    return f"{len(CPUS)} CPUs of {model[1] if model else 'an unknown model'}, Linux {linux}"


class Page:
    def __init__(self, quick: bool, partial: bool = False) -> None:
        """The figures of a quick or partial run go to a copy of the page."""
        if not os.access(DITTO, os.X_OK):
            sys.exit(f"There is no ditto at {DITTO}: run `cargo build --release`, or set DITTO.")
        self.path = ROOT / "target/quick" / PAGE.name if quick or partial else PAGE
        self.failed = False
        self.load = os.getloadavg()[0]
        (self.path.parent / "plots").mkdir(parents=True, exist_ok=True)
        if not self.path.exists() or self.path.stat().st_mtime < PAGE.stat().st_mtime:
            self.path.write_text(PAGE.read_text())

    @contextlib.contextmanager
    def measuring(self, what: str) -> Iterator[None]:
        """One failure does not cost the other figures, but fails the script in the end."""
        print(f"measuring {what}", file=sys.stderr, flush=True)
        try:
            yield
        except Failure as failure:
            print(f"FAILED {what}: {failure}", file=sys.stderr, flush=True)
            self.failed = True

    def plot(self, name: str, description: str, svg: str) -> str:
        (self.path.parent / f"plots/{name}.svg").write_text(svg)
        return f"![{description}](plots/{name}.svg)"

    def fill(self, region: str, *blocks: str, method: str) -> None:
        command = " ".join([f"benches/{Path(sys.argv[0]).name}", *sys.argv[1:]])
        note = f"`{command}`: {method}; {machine()}; load average {self.load:.1f} at the start."
        body = "\n\n".join([*blocks, note])
        print(body, end="\n\n", flush=True)
        begin, end = f"<!-- begin {region} -->\n", f"<!-- end {region} -->"
        before, has_begin, rest = self.path.read_text().partition(begin)
        _, has_end, after = rest.partition(end)
        if not (has_begin and has_end):
            sys.exit(f"{self.path} has no region from {begin.strip()} to {end}.")
        self.path.write_text(f"{before}{begin}\n{body}\n\n{end}{after}")
