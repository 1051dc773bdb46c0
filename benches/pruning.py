#!/usr/bin/env python3
"""The edges that pruning by program order and transitive reduction save under `--order access`."""

import sys

from measuring.commands import program
from measuring.page import Page, parser, table
from measuring.trips import median, round_trip

# Values of DITTO_BASELINE: every edge, pruning by program order alone, and both kinds as usual.
BASELINES = "no-pruning", "no-reduction", ""
# Threads, objects, and whether the threads sweep a ring.
SHAPES = [(2, 64, True), (4, 64, True), (8, 64, True), (4, 1024, True), (4, 8, False)]
LOADS_PER_STORE, FIELDS = 2, 8


def main() -> int:
    arguments = parser(__doc__, rounds=3).parse_args()
    page = Page(arguments.quick)
    rounds, accesses = (1, 5000) if arguments.quick else (arguments.rounds, 200_000)
    rows = []
    for threads, objects, is_ring in SHAPES:
        name = f"{'ring' if is_ring else 'random'}, {threads} threads, {objects} objects"
        cells = ["**failed**", *[""] * 6]
        with page.measuring(name):
            command = [program("fields"), threads, accesses, LOADS_PER_STORE, FIELDS, objects, int(is_ring)]
            sets = [[round_trip(command, "--order", "access", baseline=b) for b in BASELINES] for _ in range(rounds)]
            every, *pruned = (median(trips, lambda trip: trip.edges) for trips in zip(*sets))
            cells = [f"{every:,.0f}"]
            for edges in pruned:
                cells += [f"{edges:,.0f}", f"{1 - edges / every:.2%}"]
            cells.append(f"{median(sets, lambda trips: trips[0].record.wall / trips[-1].record.wall):.2f}x")
            cells.append(f"{median(sets, lambda trips: trips[0].replay.wall / trips[-1].replay.wall):.2f}x")
        rows.append([name, *cells])
    head = ["Pattern", "Unpruned", "Program order", "Fewer", "With reduction", "Fewer"]
    page.fill("pruning", table([*head, "Record speed-up", "Replay speed-up"], rows), method=f"medians of {rounds}")
    return page.failed


if __name__ == "__main__":
    sys.exit(main())
