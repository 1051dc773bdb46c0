#!/usr/bin/env python3
"""How time, memory and trace size grow at ten times the work, and at ten times the threads."""

import sys

from measuring.commands import Command, on_cpus, program, run
from measuring.page import Page, against, parser, size, table
from measuring.trips import median, recording_peak_bytes, round_trip

PINNED = on_cpus(2)
FACTOR = 10
# Name, work at the small size, and whether the program's argument is the work of each thread or that of all.
PROGRAMS = [("moldyn", 4, False), ("montecarlo", 2000, False), ("counters", 5_000_000, True)]


def figures(command: Command, rounds: int) -> list[float]:
    peak = recording_peak_bytes(command, PINNED)
    native = median(range(rounds), lambda _: run([*PINNED, *command]).succeeded("the native run").wall)
    trips = [round_trip(command, under=PINNED) for _ in range(rounds)]
    times = median(trips, lambda trip: trip.record.wall), median(trips, lambda trip: trip.replay.wall)
    return [native, *times, peak, median(trips, lambda trip: trip.trace_bytes), median(trips, lambda t: t.log_bytes)]


def main() -> int:
    arguments = parser(__doc__, rounds=3).parse_args()
    page, rounds = Page(arguments.quick), 1 if arguments.quick else arguments.rounds
    rows = []
    for name, work, is_per_thread in PROGRAMS:
        work = max(1, work // 20) if arguments.quick else work
        cells = [["**failed**", *[""] * 5]] * 3
        with page.measuring(name):
            base = figures([program(name), 2, work], rounds)
            cells[0] = [f"{seconds * 1000:.0f} ms" for seconds in base[:3]] + [size(count) for count in base[3:]]
            larger = (2, work * FACTOR), (2 * FACTOR, work // FACTOR if is_per_thread else work)
            for index, shape in enumerate(larger, 1):
                growth = [after / before for before, after in zip(base, figures([program(name), *shape], rounds))]
                cells[index] = [f"{growth[0]:.1f}x", *(against(f"{by:.1f}x", by, FACTOR) for by in growth[1:])]
        labels = "2 threads", f"{FACTOR}x the work", f"{FACTOR}x the threads"
        rows += [[f"{name}, {label}", *row] for label, row in zip(labels, cells)]
    head = ["Work", "Native", "Record", "Replay", "Recording peak", "Trace", "Logs"]
    page.fill("scaling", table(head, rows), method=f"medians of {rounds}, peaks of one run")
    return page.failed


if __name__ == "__main__":
    sys.exit(main())
