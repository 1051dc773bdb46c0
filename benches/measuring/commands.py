"""Builds programs, and runs commands for their output, time and memory."""

import atexit
import contextlib
import functools
import os
import resource
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DITTO = Path(os.environ.get("DITTO", ROOT / "target/release/ditto")).resolve()
CPUS = sorted(os.sched_getaffinity(0))
TIMEOUT_SECONDS = 90
SAMPLE_SECONDS = 0.005
SAMPLE_ATTEMPTS = 20

Command = Sequence[object]


class Failure(Exception):
    """A command failed, or a replay differed from its recording."""


@dataclass(frozen=True)
class Run:
    status: int
    stdout: bytes
    stderr: str
    wall: float
    # Of all children that ended meanwhile, so it means nothing if commands overlap.
    cpu: float

    def succeeded(self, what: str) -> "Run":
        if self.status != 0:
            raise Failure(f"{what} exited with {self.status}: {self.stderr[-400:].strip()}")
        return self


@functools.cache
def scratch() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="ditto-bench-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def on_cpus(count: int) -> Command:
    return ["taskset", "-c", ",".join(map(str, CPUS[:count]))]


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run(
    command: Command,
    env: Mapping[str, str] | None = None,
    cwd: Path | None = None,
    on_start: Callable[[int], None] | None = None,
) -> Run:
    """Runs a command in a session of its own, whose id `on_start` is told."""
    words, environment = [str(word) for word in command], {**os.environ, **(env or {})}
    folder, pipe = cwd or scratch(), subprocess.PIPE
    cpu, began = children_cpu(), time.perf_counter()
    try:
        process = subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, cwd=folder, env=environment,
            start_new_session=True,
        )
    except OSError as error:
        raise Failure(f"cannot run {words[0]}: {error.strerror}") from None

    def kill() -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    # With a timeout of its own, `communicate` would poll for the exit, which rounds short times up.
    watchdog = threading.Timer(TIMEOUT_SECONDS, kill)
    watchdog.start()
    try:
        if on_start:
            on_start(process.pid)
        stdout, stderr = process.communicate()
        wall = time.perf_counter() - began
    except BaseException:
        kill()
        raise
    finally:
        watchdog.cancel()
    if wall >= TIMEOUT_SECONDS:
        raise Failure(f"no end in {TIMEOUT_SECONDS} s: {' '.join(words)}")
    status = process.returncode if process.returncode >= 0 else 128 - process.returncode
    return Run(status, stdout, stderr.decode(errors="replace"), wall, children_cpu() - cpu)


def session_bytes(session: int) -> int:
    """Proportional set sizes and page tables, so memory that ditto shares with the program counts once."""
    kilobytes = 0
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            if os.getsid(int(pid)) == session:
                lines = b"".join(Path("/proc", pid, name).read_bytes() for name in ("smaps_rollup", "status"))
                fields = (line.split() for line in lines.splitlines() if line.startswith((b"Pss:", b"VmPTE:")))
                kilobytes += sum(int(field[1]) for field in fields)
    return kilobytes * 1024


def sampled_peak(command: Command) -> int:
    samples, ended = [0], threading.Event()

    def watch(session: int) -> None:
        while not ended.is_set():
            samples.append(session_bytes(session))
            ended.wait(SAMPLE_SECONDS)

    try:
        outcome = run(command, on_start=lambda session: threading.Thread(target=watch, args=(session,)).start())
    finally:
        ended.set()
    outcome.succeeded("the run for memory")
    return max(samples)


def peak_bytes(command: Command) -> int:
    """The most memory that all of a command's processes were seen to hold. Looking slows them, so it is not timed."""
    # On a busy machine, a short command can end before the first sample.
    for _ in range(SAMPLE_ATTEMPTS):
        if peak := sampled_peak(command):
            return peak
    raise Failure("the command ended before its memory could be read")


@functools.cache
def build(source: Path, *flags: str) -> Path:
    binary = Path(tempfile.mkdtemp(dir=scratch())) / source.stem
    common = ["-O2", "-g", "-pthread", "-Wall", "-Wextra", "-Werror"]
    run(["gcc", *common, *flags, source, "-o", binary, "-lm"]).succeeded(f"compiling {source.name}")
    return binary


def program(name: str, *flags: str) -> Path:
    return build(ROOT / f"benches/programs/{name}.c", *flags)
