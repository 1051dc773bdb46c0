"""What gdb can only be told in Python. Most of it keeps ditto's shim out of sight.

The shim's frames lie between the program and the pthread functions, so gdb needs its symbols to unwind them. It gets
those from here and not from the list of libraries.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gdb

# While this file exists, ditto leaves the shim out of the list, and writes here the commands that load its symbols.
SHIM_SYMBOLS = Path("@FOLDER@/shim-symbols.gdb")
# The setting came in gdb 12, as that function did.
QUIETLY = "with suppress-cli-notifications on -- " if hasattr(gdb, "with_parameter") else ""
loaded: "set[str]" = set()


def is_shim(frame: gdb.Frame) -> bool:
    return frame.name() == "ditto_shim"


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
    """Selects the last of the shim's frames that come next, so that the command which follows ends beyond them."""
    frame = gdb.selected_frame()
    while (following := frame.older() if upwards else frame.newer()) and is_shim(following) and following.newer():
        frame = following
    frame.select()


def before_finish() -> None:
    # `reverse-finish` comes here too, with a direction that only `show` knows.
    if gdb.execute("show exec-direction", to_string=True).startswith("Forward"):
        pass_shim(upwards=True)
        return
    # Backwards, gdb only ever leaves the innermost frame.
    while (caller := gdb.newest_frame().older()) and is_shim(caller):
        gdb.execute(QUIETLY + "finish", to_string=True)
        if not is_shim(gdb.newest_frame()):
            raise gdb.GdbError("Stopped on the way, in\n" + gdb.execute("frame", to_string=True))


def load_shim_symbols(_stop: object) -> None:
    for command in set(SHIM_SYMBOLS.read_text().splitlines()) - loaded:
        gdb.execute(command, to_string=True)
        loaded.add(command)


def forget_registers(_stop: object) -> None:
    """gdb believes that a step from a breakpoint moves one thread alone, but in a replay others may move too."""
    gdb.execute("maintenance flush register-cache", to_string=True)


gdb.frame_filters[WithoutShim.name] = WithoutShim()
gdb.events.stop.connect(forget_registers)
gdb.events.stop.connect(load_shim_symbols)
for name, call in [("up", "pass_shim(True)"), ("down", "pass_shim(False)"), ("finish", "before_finish()")]:
    gdb.execute(f"define hook-{name}\npython {call}\nend")
SHIM_SYMBOLS.touch()
