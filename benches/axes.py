#!/usr/bin/env python3
"""Record time, replay time and log size of programs/fields.c along the Ditto paper's six axes, for four orders."""

import functools
import sys

from measuring import plot
from measuring.commands import CPUS, on_cpus, program
from measuring.page import Page, parser, size, table
from measuring.trips import median, round_trip

# By name: --order, and DITTO_BASELINE.
ORDERS = {"auto": ("auto", ""), "owner": ("owner", ""), "access": ("access", ""), "global": ("access", "global-order")}
# In the order of the program's arguments, then the cores: a title, the value on other axes, and those on this one.
AXES = {
    "threads": ("threads", 4, [1, 2, 4, 8]),
    "accesses": ("accesses per thread", 200_000, [50_000, 200_000, 800_000]),
    "loads": ("loads per store", 2, [1, 2, 8, 32]),
    "fields": ("fields per object", 8, [1, 8, 64]),
    "objects": ("objects", 8, [1, 8, 64, 512]),
    "cores": ("cores", len(CPUS), sorted({min(2**power, len(CPUS)) for power in range(7)})),
}
PANELS = "record, ms", "replay, ms", "logs, bytes"


def main() -> int:
    arguments = parser(__doc__, rounds=3).parse_args()
    page, rounds = Page(arguments.quick), 1 if arguments.quick else arguments.rounds

    # The axes cross at one point, which is measured once.
    @functools.cache
    def measure(order: str, *point: int) -> tuple[float, float, float] | None:
        threads, accesses, *shape, cores = point
        with page.measuring(f"{order} at {point}"):
            command = [program("fields"), threads, accesses // 100 if arguments.quick else accesses, *shape, 0]
            option, baseline = ORDERS[order]
            pinned = on_cpus(cores)
            trips = [round_trip(command, "--order", option, baseline=baseline, under=pinned) for _ in range(rounds)]
            record, replay = median(trips, lambda trip: trip.record.wall), median(trips, lambda trip: trip.replay.wall)
            return record * 1000, replay * 1000, median(trips, lambda trip: trip.log_bytes)
        return None

    blocks = []
    for axis, (title, usual, values) in AXES.items():
        values = sorted({values[0], usual}) if arguments.quick else values
        points = [[value if name == axis else other for name, (_, other, _) in AXES.items()] for value in values]
        results = {order: [measure(order, *point) for point in points] for order in ORDERS}
        labels = [plot.short(value) for value in values]
        panels = {
            panel: {order: [cell[index] if cell else None for cell in cells] for order, cells in results.items()}
            for index, panel in enumerate(PANELS)
        }
        rows = [
            [label, *(f"{cell[0]:.0f} / {cell[1]:.0f} / {size(cell[2])}" if cell else "**failed**" for cell in cells)]
            for label, *cells in zip(labels, *results.values())
        ]
        blocks.append(page.plot(axis, f"Time and log size by {title}", plot.lines(title, labels, panels)))
        blocks.append(table([title.capitalize(), *ORDERS], rows))
    page.fill("axes", *blocks, method=f"medians of {rounds}")
    return page.failed


if __name__ == "__main__":
    sys.exit(main())
