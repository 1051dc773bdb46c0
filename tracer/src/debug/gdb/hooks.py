"""What gdb can only be told in Python."""

from collections.abc import Iterator
from typing import Any

import gdb


class WithoutShim:
    """Leaves the frames of ditto's shim out of backtraces, unless the thread stands in one."""

    name = "ditto"
    priority = 100
    enabled = True

    def filter(self, frames: "Iterator[Any]") -> "Iterator[Any]":
        for frame in frames:
            inner = frame.inferior_frame()
            library = gdb.solib_name(inner.pc()) or ""
            if inner.newer() is None or not library.endswith("/libditto_preload.so"):
                yield frame


def forget_registers(_stop: object) -> None:
    """gdb believes that a step from a breakpoint moves one thread alone, but in a replay others may move too."""
    gdb.execute("maintenance flush register-cache", to_string=True)


gdb.frame_filters[WithoutShim.name] = WithoutShim()
gdb.events.stop.connect(forget_registers)
