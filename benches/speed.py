#!/usr/bin/env python3
"""Time, memory and ordering data of recording and replay against their targets, beside ThreadSanitizer and Valgrind."""

import itertools
import math
import random
import shutil
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

from measuring import plot
from measuring.commands import Command, Run, on_cpus, peak_bytes, program, run, scratch
from measuring.page import Page, against, parser, size, table
from measuring.trips import Trip, median, recording_peak_bytes, round_trip

# The targets are for two cores.
PINNED = on_cpus(2)
KERNELS = ("moldyn", "montecarlo", "raytracer")
PARALLEL = (*KERNELS, "pigz", "xz", "zstd", "sort")
MEAN_TARGETS = 1.9, 1.4
VALGRIND_SHARE = 0.25
MOST_KERNEL_ORDERING_BYTES = 100_000


@dataclass(frozen=True)
class Work:
    name: str
    command: Command
    record_target: float = 3
    replay_target: float = 2


@dataclass
class Result:
    work: Work
    pairs: list[tuple[Run, Trip]]
    peaks: tuple[int, int] | None = None
    sanitizer: float | None = None
    valgrind: float | None = None

    @property
    def native(self) -> float:
        return median(self.pairs, lambda pair: pair[0].wall)

    def ratios(self) -> list[float]:
        """Wall and CPU time of recording, then of replay."""
        rounds = [
            (trip.record.wall / native.wall, trip.record.cpu / native.cpu)
            + (trip.replay.wall / native.wall, trip.replay.cpu / native.cpu)
            for native, trip in self.pairs
        ]
        return [statistics.median(column) for column in zip(*rounds)]


def text_file(lines: int) -> Path:
    """Lines of three words, about 20 bytes each, with the word frequencies of natural language."""
    generator = random.Random(1)
    words = ["".join(generator.choices("etaoinshrdlucmfw", k=generator.randint(2, 10))) for _ in range(30000)]
    weights = list(itertools.accumulate(1 / rank for rank in range(1, len(words) + 1)))
    path = scratch() / "words.txt"
    path.write_text("".join(" ".join(generator.choices(words, cum_weights=weights, k=3)) + "\n" for _ in range(lines)))
    return path


def works(quick: bool) -> list[Work]:
    shrink = 30 if quick else 1
    text = text_file(1_000_000 // shrink)
    return [
        # Its inner loop does little but load, and shared places lie beside private ones, so each needs its own check.
        Work("moldyn", [program("moldyn"), 2, 60 // shrink]),
        # It shares only a lock and a total, which change hands once per walk.
        Work("montecarlo", [program("montecarlo"), 2, 40_000 // shrink]),
        # The flags count as live at each of its indirect calls, so the checks before one save them.
        Work("raytracer", [program("raytracer"), 2, 200 if quick else 1200]),
        Work("pigz", ["pigz", "-p2", "-nc", text]),
        # These two miss r10 and r11, which live in memory, and their indirect branches resolve later than natively.
        Work("xz", ["xz", "-T2", "-0", "-c", text]),
        Work("zstd", ["zstd", "-T2", "-9", "-B2M", "-c", text]),
        Work("sort", ["env", "LC_ALL=C", "sort", "--parallel=2", "-S500M", text]),
        Work("one thread", ["gzip", "-nc", text], 1.3, 1.3),
        Work("eight threads", [program("moldyn"), 8, 60 // shrink], 2.2, 2),
        Work("queue", [program("queue"), 200_000 // shrink], 3, 3),
        Work("all contended", [program("counters"), 2, 20_000_000 // shrink, 64], 10, 15),
        Work("system calls", [program("syscalls"), 400_000 // shrink], 1.8, 1),
        Work("start-up", [program("counters"), 2, 10, 64], 40, 40),
    ]


def measure(page: Page, work: Work, rounds: int) -> Result | None:
    native = [*PINNED, *work.command]
    result = Result(work, [])
    # This comes first so that it also warms the caches. Start-up is over too soon to be sampled.
    if work.name != "start-up":
        with page.measuring(f"memory of {work.name}"):
            result.peaks = peak_bytes(native), recording_peak_bytes(work.command, PINNED)
    with page.measuring(work.name):
        for _ in range(rounds * (5 if work.name == "start-up" else 1)):
            result.pairs.append((run(native).succeeded(work.name), round_trip(work.command, under=PINNED)))
        return result
    return None


def compare(page: Page, result: Result) -> None:
    """One run each: these tools are slow, and differ from ditto by more than the noise."""
    name, command = result.work.name, result.work.command
    with page.measuring(f"{name} under ThreadSanitizer"):
        sanitized = [*PINNED, program(name, "-fsanitize=thread"), *command[1:]]
        result.sanitizer = run(sanitized).succeeded(name).wall / result.native
    if shutil.which("valgrind"):
        with page.measuring(f"{name} under Valgrind"):
            # At full size this alone would take longer than the rest of the table. Rays go by the square of the size.
            share = VALGRIND_SHARE**0.5 if name == "raytracer" else VALGRIND_SHARE
            smaller = [*command[:-1], math.ceil(int(str(command[-1])) * share)]
            native = median(range(3), lambda _: run([*PINNED, *smaller]).succeeded(name).wall)
            result.valgrind = run([*PINNED, "valgrind", "--tool=none", *smaller]).succeeded(name).wall / native


def time_cells(ratios: list[float], record: float, replay: float) -> list[str]:
    cells = []
    for wall, cpu, target in ((ratios[0], ratios[1], record), (ratios[2], ratios[3], replay)):
        cells += [against(f"{wall:.2f}", wall, target), f"{target:g}", f"{cpu:.2f}"]
    return cells


def time_table(wanted: list[Work], results: dict[str, Result]) -> str:
    rows = []
    for work in wanted:
        if not (result := results.get(work.name)):
            rows.append([work.name, "**failed**", *[""] * 8])
            continue
        others = [f"{ratio:.1f}" if ratio else "" for ratio in (result.sanitizer, result.valgrind)]
        cells = time_cells(result.ratios(), work.record_target, work.replay_target)
        rows.append([work.name, f"{result.native * 1000:.1f} ms", *cells, *others])
    if results.keys() >= set(PARALLEL):
        means = [statistics.geometric_mean(column) for column in zip(*(results[name].ratios() for name in PARALLEL))]
        rows.insert(len(PARALLEL), ["geometric mean of these", "", *time_cells(means, *MEAN_TARGETS), "", ""])
    return table(["Work", "Native", "Record", "Target", "CPU", "Replay", "Target", "CPU", "TSan", "Valgrind"], rows)


def space_row(result: Result) -> list[str]:
    memory = ["", "", ""]
    if result.peaks:
        native, recording = result.peaks
        most = 1.5 * native + 64e6
        memory = [size(native), against(size(recording), recording, most), size(most)]
    trips = [trip for _, trip in result.pairs]
    ordering = median(trips, lambda trip: trip.ordering_bytes)
    per_edge = median(trips, lambda trip: trip.ordering_bytes / max(trip.edges, 1))
    return [
        result.work.name,
        *memory,
        f"{median(trips, lambda trip: trip.edges):,.0f}",
        against(size(ordering), ordering if result.work.name in KERNELS else 0, MOST_KERNEL_ORDERING_BYTES),
        f"{per_edge:.2f}",
        f"{median(trips, lambda trip: trip.ordering_raw_bytes / max(trip.edges, 1)):.2f}",
        size(median(trips, lambda trip: trip.trace_bytes)),
    ]


def chart(results: list[Result]) -> str:
    series: plot.Series = {
        "record": [result.ratios()[0] for result in results],
        "replay": [result.ratios()[2] for result in results],
        "TSan": [result.sanitizer for result in results],
        "Valgrind": [result.valgrind for result in results],
    }
    return plot.bars("wall time as a multiple of native", [result.work.name for result in results], series, 15)


def main() -> int:
    options = parser(__doc__, rounds=3)
    options.add_argument("names", nargs="*", help="only these rows, such as pigz or 'one thread'; leaves docs/ alone")
    arguments = options.parse_args()
    page, rounds = Page(arguments.quick, bool(arguments.names)), 1 if arguments.quick else arguments.rounds
    every = works(arguments.quick)
    if unknown := set(arguments.names) - {work.name for work in every}:
        options.error(f"no row is called {min(unknown)}; there are {', '.join(work.name for work in every)}")
    wanted = [work for work in every if work.name in arguments.names or not arguments.names]
    results = {}
    for work in wanted:
        if result := measure(page, work, rounds):
            results[work.name] = result
            if work.name in KERNELS:
                compare(page, result)
    svg = chart([result for name, result in results.items() if name in PARALLEL])
    picture = page.plot("speed", "Wall time of the parallel programs", svg)
    page.fill("speed", time_table(wanted, results), picture, method=f"medians of {rounds}")
    head = ["Work", "Native peak", "Recording peak", "Target", "Edges", "Ordering", "Per edge", "Raw per edge", "Trace"]
    page.fill("space", table(head, map(space_row, results.values())), method=f"medians of {rounds}, peaks of one run")
    return page.failed


if __name__ == "__main__":
    sys.exit(main())
