"""Records a command, replays it, and checks that the two agree."""

import json
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from .commands import DITTO, Command, Failure, Run, peak_bytes, run, scratch

T = TypeVar("T")


@dataclass(frozen=True)
class Trip:
    record: Run
    replay: Run
    edges: int
    ordering_bytes: int
    ordering_raw_bytes: int
    log_bytes: int
    trace_bytes: int


def median(items: Iterable[T], figure: Callable[[T], float]) -> float:
    return statistics.median(map(figure, items))


def round_trip(command: Command, *options: str, baseline: str = "", under: Command = ()) -> Trip:
    trace = scratch() / "trip.dt"
    try:
        record = run([*under, DITTO, "record", "-o", trace, *options, "--", *command], {"DITTO_BASELINE": baseline})
        record.succeeded("record")
        replay = run([*under, DITTO, "replay", trace]).succeeded("replay")
        if replay.stdout != record.stdout:
            raise Failure(f"recorded {record.stdout[-60:]!r} but replayed {replay.stdout[-60:]!r}")
        info = json.loads(run([DITTO, "info", "--json", trace]).succeeded("info").stdout)
    finally:
        trace.unlink(missing_ok=True)
    ordering = info["ordering_edges"], info["ordering_bytes"], info["ordering_raw_bytes"]
    return Trip(record, replay, *ordering, info["stored_bytes"]["logs"], info["stored_bytes"]["total"])


def recording_peak_bytes(command: Command, under: Command = ()) -> int:
    trace = scratch() / "memory.dt"
    try:
        return peak_bytes([*under, DITTO, "record", "-o", trace, "--", *command])
    finally:
        trace.unlink(missing_ok=True)
