"""What gdb can only be told in Python. Most of it keeps ditto's shim out of sight.

The shim's frames lie between the program and the pthread functions, so gdb needs its symbols to unwind them. It gets
those from here and not from the list of libraries.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gdb

# While this file exists, ditto leaves the shim out of the list, and writes here the command that loads its symbols.
SHIM_SYMBOLS = Path("@FOLDER@/shim-symbols.gdb")


def is_shim(frame: "gdb.Frame | None") -> bool:
    return frame is not None and frame.name() == "ditto_shim"


class WithoutShim:
    """Leaves the shim's frames out of backtraces, unless the thread stands in one."""

    name = "ditto"
    priority = 100
    enabled = True

    def filter(self, frames: "Iterator[Any]") -> "Iterator[Any]":
        for frame in frames:
            inner = frame.inferior_frame()
            if inner.newer() is None or not is_shim(inner):
                yield frame


def pass_shim(upwards: bool) -> None:
    """Selects the next frame if it is the shim's, so that the command which follows ends beyond it."""
    frame = gdb.selected_frame()
    following = frame.older() if upwards else frame.newer()
    if following is not None and is_shim(following) and following.newer() is not None:
        following.select()


def load_shim_symbols(_stop: object) -> None:
    if command := SHIM_SYMBOLS.read_text():
        gdb.events.stop.disconnect(load_shim_symbols)
        gdb.execute(command, to_string=True)


def forget_registers(_stop: object) -> None:
    """gdb believes that a step from a breakpoint moves one thread alone, but in a replay others may move too."""
    gdb.execute("maintenance flush register-cache", to_string=True)


gdb.frame_filters[WithoutShim.name] = WithoutShim()
gdb.events.stop.connect(forget_registers)
gdb.events.stop.connect(load_shim_symbols)
for moving in ("up", "down", "finish", "reverse-finish"):
    gdb.execute(f"define hook-{moving}\npython pass_shim({moving != 'down'})\nend")
SHIM_SYMBOLS.touch()
