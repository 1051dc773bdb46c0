"""Leaves the frames of ditto's shim out of backtraces."""

from collections.abc import Iterable, Iterator

import gdb
from gdb.FrameDecorator import FrameDecorator


class WithoutShim:
    name = "ditto"
    priority = 100
    enabled = True

    def filter(self, frames: Iterable[FrameDecorator]) -> Iterator[FrameDecorator]:
        for frame in frames:
            inner = frame.inferior_frame()
            library = gdb.solib_name(inner.pc()) or ""
            if inner.newer() is None or not library.endswith("/libditto_preload.so"):
                yield frame


gdb.frame_filters[WithoutShim.name] = WithoutShim()
