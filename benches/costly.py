#!/usr/bin/env python3
"""Time of recording and replay for programs with very much code or very close sharing."""

import random
import sys
from pathlib import Path

from measuring.commands import Command, on_cpus, run, scratch
from measuring.page import Page, against, parser, table
from measuring.trips import median, round_trip

PINNED = on_cpus(2)
WIDTH, HEIGHT = 640, 360
SCRIPT = """
import json, re, sys
rows = [{"id": number, "name": f"row {number * 7919 % 10007}"} for number in range(int(sys.argv[1]))]
text = json.dumps(sorted(rows, key=lambda row: row["name"]))
print(len(json.loads(text)), len(re.findall(r"row \\d*7", text)))
"""
SOURCE = """
#include <map>
#include <string>
#include <vector>
#if !QUICK
#include <regex>
bool matches(const std::string &text) { return std::regex_match(text, std::regex("a+b")); }
#endif
void add(std::map<std::string, std::vector<int>> &index, const char *word) { index[word].push_back(1); }
"""


def video(frames: int) -> Path:
    """A grey pattern that drifts across the picture."""
    generator, area = random.Random(1), WIDTH * HEIGHT
    slope = (place % WIDTH // 4 + place // WIDTH // 3 for place in range(2 * area))
    pattern = bytes((shade + generator.randrange(8)) % 256 for shade in slope)
    shifts = (frame * (WIDTH + 2) for frame in range(frames))
    body = b"".join(b"FRAME\n" + pattern[shift : shift + area] + b"\x80" * (area // 2) for shift in shifts)
    path = scratch() / "drift.y4m"
    path.write_bytes(f"YUV4MPEG2 W{WIDTH} H{HEIGHT} F30:1 C420jpeg\n".encode() + body)
    return path


def works(quick: bool) -> list[tuple[str, Command, float, float]]:
    """Each with its targets for recording and replay."""
    frames, source = video(2 if quick else 90), scratch() / "index.cpp"
    source.write_text(SOURCE)
    return [
        # Its busy code becomes 11 MB, which no cache holds, and its threads take locks all the time.
        ("x264", ["x264", "--threads", 2, "--quiet", "-o", "-", frames], 3, 2),
        # Its threads spin for each other's blocks of pixels, which makes many edges. On a busy machine that slows it
        # tenfold or more even natively, and its recording can time out.
        ("vpxenc", ["vpxenc", "--codec=vp8", "--threads=2", "--quiet", "--ivf", "-o", "-", frames], 3, 2),
        # These pay for translation, and the interpreter for its indirect branches too.
        ("python3", [sys.executable, "-c", SCRIPT, 1000 if quick else 300_000], 1.3, 1.3),
        ("cc1plus", ["g++", "-O1", f"-DQUICK={quick:d}", "-S", "-o", "-", source], 1.3, 1.3),
    ]


def main() -> int:
    arguments = parser(__doc__, rounds=3).parse_args()
    page, rounds, rows = Page(arguments.quick), 1 if arguments.quick else arguments.rounds, []
    for name, command, *targets in works(arguments.quick):
        cells = ["**failed**", ""]
        with page.measuring(name):
            native = [*PINNED, *command]
            pairs = [(run(native).succeeded(name), round_trip(command, under=PINNED)) for _ in range(rounds)]
            record = median(pairs, lambda pair: pair[1].record.wall / pair[0].wall)
            replay = median(pairs, lambda pair: pair[1].replay.wall / pair[0].wall)
            cells = [against(f"{ratio:.1f}", ratio, target) for ratio, target in zip((record, replay), targets)]
        rows.append([name, *cells])
    page.fill("costly", table(["Work", "Record", "Replay"], rows), method=f"medians of {rounds}")
    return page.failed


if __name__ == "__main__":
    sys.exit(main())
