#!/usr/bin/env python3
"""Times the timeline page of a run with a million events, in headless Chromium without a GPU."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DITTO = Path(os.environ.get("DITTO", ROOT / "target/release/ditto")).resolve()
# Each of three threads takes a lock this often.
ROUNDS = 340_000
CHROMIUM = [
    *("chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1280,900"),
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
]
# Reading a pixel makes the browser finish the frame.
PROBE = """<script>
const loaded = performance.now(), frames = [];
for (let length = duration; length > 100; length /= 1.25) {
  const start = performance.now();
  look((duration - length) / 2, length);
  paint();
  lanesCanvas.getContext("2d").getImageData(0, 0, 1, 1);
  frames.push(performance.now() - start);
}
frames.sort((one, other) => one - other);
const times = [loaded, frames[frames.length >> 1], frames.at(-1)].map(Math.round);
document.body.dataset.figures = [events.length + arrows.length, ...times].join(" ");
</script>"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, page = ROOT / "tests/programs/tellers.c", Path(folder, "timeline.html")
        subprocess.run(["gcc", "-O2", "-g", "-pthread", source, "-o", "tellers"], cwd=folder, check=True)
        # The program ends by aborting.
        subprocess.run([DITTO, "record", "./tellers", "hello", str(ROUNDS)], cwd=folder, capture_output=True)
        subprocess.run([DITTO, "timeline"], cwd=folder, check=True)
        size = page.stat().st_size / 1e6
        page.write_bytes(page.read_bytes() + PROBE.encode())
        browse = [*CHROMIUM, f"--user-data-dir={folder}/profile", "--dump-dom", str(page)]
        document = subprocess.run(browse, check=True, capture_output=True, text=True).stdout
    figures = re.search(r'data-figures="([\d ]+)"', document)
    if not figures:
        raise SystemExit("the page's script failed")
    events, loaded, median, slowest = map(int, figures[1].split())
    print("| Events | Page | Loaded after | Median frame | Slowest frame |")
    print("|---|---|---|---|---|")
    print(f"| {events:,} | {size:.0f} MB | {loaded / 1000:.1f} s | {median} ms | {slowest} ms |")


if __name__ == "__main__":
    main()
