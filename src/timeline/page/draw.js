// Draws the lanes and the overview. What is drawn is also noted as a target for the pointer.
"use strict";

/** @typedef {{x0: number, y0: number, x1: number, y1: number, isLine: boolean, item: () => Item}} Target */

const view = {
  start: 0,
  length: duration,
  /** Kinds that the legend has turned off. @type {Set<string>} */
  hidden: new Set(),
  /** @type {Item | null} */
  selected: null,
  /** From bottom to top. @type {Target[]} */
  targets: [],
};

/** The least pixels between the heads of two arrows of one kind in a lane. */
const ARROW_SPACING = 28;
const MARK_SPACING = 7;
const FONT = "11px system-ui, sans-serif";

const scroller = element("scroller");
const lanesCanvas = /** @type {HTMLCanvasElement} */ (element("lanes"));
const overviewCanvas = /** @type {HTMLCanvasElement} */ (element("overview"));
/** @type {Map<string, string>} */
const palette = new Map();

/** The style sheet has a colour for each kind. @param {string} name */
function colour(name) {
  const value = palette.get(name) ?? getComputedStyle(document.body).getPropertyValue(`--${name.replaceAll(" ", "-")}`);
  palette.set(name, value);
  return value;
}

/** @param {number} count */
function grouped(count) {
  return Math.round(count).toLocaleString("en-US");
}

function stepsPerPixel() {
  return view.length / Math.max(1, lanesCanvas.clientWidth - SIZE.gutter);
}

/** Clears a canvas, and makes its units CSS pixels. @param {HTMLCanvasElement} canvas */
function penFor(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = FONT;
  pen.textBaseline = "middle";
  return pen;
}

/** One frame of the lanes. */
class Painter {
  constructor() {
    this.pen = penFor(lanesCanvas);
    this.width = lanesCanvas.clientWidth;
    this.height = lanesCanvas.clientHeight;
    this.scroll = scroller.scrollTop;
    this.scale = stepsPerPixel();
    this.end = view.start + view.length;
    this.lanes = lanes.filter((lane) => this.shows(lane.top, lane.height));
  }

  /** @param {number} top @param {number} height */
  shows(top, height) {
    return top + height > this.scroll && top < this.scroll + this.height;
  }

  /** @param {number} time */
  x(time) {
    return SIZE.gutter + (time - view.start) / this.scale;
  }

  /** The top of a lane's bar. @param {Lane} lane */
  y(lane) {
    return lane.top + SIZE.marks - this.scroll;
  }

  /** @param {string} kind @param {number} x @param {number} y @param {number} width @param {number} height */
  box(kind, x, y, width, height) {
    this.pen.fillStyle = colour(kind);
    this.pen.fillRect(x, y, width, height);
  }

  /** As much of `text` as fits. @param {string} text @param {number} x @param {number} y @param {number} room */
  label(text, x, y, room, ink = "ink") {
    if (room < 26) return;
    const line = text.slice(0, 200).trim().replace(/\s+/g, " ");
    const width = this.pen.measureText(line).width;
    const shown = width <= room ? line : `${line.slice(0, Math.floor((line.length * (room - 12)) / width))}…`;
    this.pen.fillStyle = colour(ink);
    this.pen.fillText(shown, x, y, room);
  }

  /** @param {number} x0 @param {number} y0 @param {number} x1 @param {number} y1 @param {() => Item} item */
  target(x0, y0, x1, y1, item, isLine = false) {
    view.targets.push({ x0, y0, x1, y1, isLine, item });
  }

  /** Spans that share a pixel become one sliver, as dark as they are dense.
   * @param {Track} track @param {number} y @param {number} height */
  spans(track, y, height) {
    const { rows, starts, ends, covered } = track;
    for (let index = track.from(view.start); index < rows.length && starts[index] <= this.end; ) {
      const row = rows[index];
      const kind = run.eventKinds[events.at(row, 0)];
      const left = Math.max(this.x(starts[index]), SIZE.gutter - 2);
      const width = Math.max(1, Math.min(this.x(ends[index]), this.width + 2) - left);
      const next = Math.max(index + 1, track.from(starts[index] + this.scale));
      if (!view.hidden.has(kind)) {
        this.pen.globalAlpha = Math.min(1, 0.35 + (covered[next] - covered[index]) / this.scale);
        this.box(kind, left, y, width, height);
        this.pen.globalAlpha = 1;
        this.label(run.names[events.at(row, 1)], left + 5, y + height / 2, width - 8, kind === "blocked" ? "faint" : "ink");
        this.target(left - 1, y, left + width + 1, y + height, () => eventAt(row));
        if (view.selected?.index === row && !view.selected.isArrow) {
          this.pen.strokeStyle = colour("ink");
          this.pen.strokeRect(left, y, width, height);
        }
      }
      index = next;
    }
  }

  /** @param {Lane} lane @param {string} kind @param {Track} track */
  marks(lane, kind, track) {
    const y = this.y(lane);
    const tracks = [...lane.marks.values()];
    for (let index = track.from(view.start); index < track.rows.length && track.starts[index] <= this.end; ) {
      const [row, time] = [track.rows[index], track.starts[index]];
      const x = this.x(time);
      this.box(kind, x - 0.5, y - 8, 1, kind === "checkpoint" ? SIZE.bar + 8 : 8);
      this.dot(x, y - 9, view.selected?.index === row && !view.selected.isArrow ? 5.5 : 3.5);
      const later = tracks.map((other) => other.starts[other.from(time + 1)] ?? this.end);
      const failure = failures.find(({ from }) => lanes[from.lane] === lane && from.time >= time)?.from.time;
      const room = this.x(Math.min(this.end, failure ?? this.end, ...later)) - x - 14;
      this.label(run.names[events.at(row, 1)], x + 7, y - 9, room, kind);
      this.target(x - 5, y - 16, x + 5, y, () => eventAt(row));
      index = track.from(time + MARK_SPACING * this.scale);
    }
  }

  /** @param {number} x @param {number} y @param {number} radius */
  dot(x, y, radius) {
    this.pen.beginPath();
    this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    this.pen.fill();
  }

  /** @param {Lane} lane */
  lane(lane) {
    const y = this.y(lane);
    const [left, right] = [Math.max(this.x(lane.start), 0), Math.min(this.x(lane.end), this.width)];
    if (left <= right) this.box("running", left, y, Math.max(1, right - left), SIZE.bar);
    this.spans(lane.calls, y, SIZE.bar);
    lane.locks.forEach((track, row) => this.spans(track, y + SIZE.bar + 1 + row * SIZE.lock, SIZE.lock - 1));
    for (const [kind, track] of lane.marks) if (!view.hidden.has(kind)) this.marks(lane, kind, track);
  }

  /** @param {Item} item @param {number} weight */
  arrow(item, weight) {
    const { pen } = this;
    const [tail, head] = [lanes[item.from.lane], lanes[item.to.lane]];
    const downwards = tail.top < head.top;
    let [x0, y0] = [this.x(item.from.time), this.y(tail) + SIZE.bar * (downwards ? 0.7 : 0.3)];
    let [x1, y1] = [this.x(item.to.time), this.y(head) + SIZE.bar * (downwards ? 0.3 : 0.7)];
    if (x1 < SIZE.gutter || x0 > this.width) return;
    // A canvas loses precision far outside its edges.
    const slope = (y1 - y0) / (x1 - x0);
    if (x0 < 0) [x0, y0] = [0, y0 - x0 * slope];
    if (x1 > this.width + 20) [x1, y1] = [this.width + 20, y0 + (this.width + 20 - x0) * slope];
    const angle = Math.atan2(y1 - y0, x1 - x0);
    const size = 4 + 2 * weight;
    pen.strokeStyle = pen.fillStyle = colour(item.kind);
    pen.lineWidth = weight;
    pen.beginPath();
    pen.moveTo(x0, y0);
    pen.lineTo(x1 - Math.cos(angle) * weight * 2, y1 - Math.sin(angle) * weight * 2);
    pen.stroke();
    pen.beginPath();
    pen.moveTo(x1, y1);
    for (const side of [-0.42, 0.42]) pen.lineTo(x1 - size * Math.cos(angle + side), y1 - size * Math.sin(angle + side));
    pen.fill();
    if (weight >= 2) this.dot(x0, y0, weight + 1);
    this.target(x0, y0, x1, y1, () => item, true);
  }

  /** Where arrows crowd, a faint sample stands for them. @param {string} kind @param {Track} track */
  arrows(kind, track) {
    const [first, beyond] = [track.from(view.start), track.from(this.end)];
    const isCrowded = (beyond - first) * ARROW_SPACING > this.width;
    const weight = kind === "edge" ? 0.7 : 1.3;
    this.pen.globalAlpha = isCrowded ? 0.35 : 1;
    for (let index = first; index < beyond; ) {
      this.arrow(arrowAt(track.rows[index]), weight);
      index = isCrowded ? track.from(track.starts[index] + ARROW_SPACING * this.scale) : index + 1;
    }
    // These may have their tails in view.
    for (const row of track.rows.slice(beyond, beyond + 4)) this.arrow(arrowAt(row), weight);
    this.pen.globalAlpha = 1;
  }

  /** @param {Item} item */
  failure(item) {
    const [x, y] = [this.x(item.from.time), this.y(lanes[item.from.lane])];
    if (x < SIZE.gutter || x > this.width || y < -SIZE.bar || y > this.height) return;
    this.box("failure", x - 1, y - 4, 2, SIZE.bar + 8);
    this.dot(x + 11, y + SIZE.bar / 2, 8);
    this.pen.font = `bold ${FONT}`;
    this.label("!", x + 9, y + SIZE.bar / 2 + 1, 30, "paper");
    this.label(item.name.replace(/^thread \d+ /, ""), x + 24, y + SIZE.bar / 2, this.width - x - 28, "failure");
    this.pen.font = FONT;
    this.target(x - 2, y - 4, x + 20, y + SIZE.bar + 4, () => item);
  }

  /** Round times, far enough apart for their labels. */
  ticks() {
    const least = Math.max(1, 120 * this.scale);
    const power = 10 ** Math.floor(Math.log10(least));
    const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
    const first = Math.max(0, Math.ceil(view.start / step));
    return Array.from({ length: Math.floor(this.end / step) - first + 1 }, (_, index) => (first + index) * step);
  }

  headings() {
    this.box("paper", 0, 0, SIZE.gutter, this.height);
    this.box("rule", SIZE.gutter - 1, 0, 1, this.height);
    this.pen.font = "12px system-ui, sans-serif";
    for (const lane of this.lanes) {
      const ink = run.failure && lanes[run.failure.lane] === lane ? "failure" : "ink";
      this.label(`thread ${lane.thread}`, 24, this.y(lane) + SIZE.bar / 2, SIZE.gutter - 28, ink);
    }
    this.pen.font = "600 12px system-ui, sans-serif";
    for (const [pid, process] of layout.processes) {
      if (!this.shows(process.top, SIZE.process)) continue;
      const title = `${[...new Set(process.lanes.map((lane) => lane.program))].join(" → ")} · process ${pid}`;
      const y = process.top - this.scroll;
      this.pen.globalAlpha = 0.85;
      this.box("panel", 0, y, this.width, SIZE.process);
      this.pen.globalAlpha = 1;
      this.label(title, 16, y + SIZE.process / 2, this.width - 32);
    }
    this.pen.font = FONT;
    this.box("paper", 0, 0, this.width, SIZE.ruler);
    this.box("rule", 0, SIZE.ruler - 1, this.width, 1);
    this.label("steps", 16, SIZE.ruler / 2, SIZE.gutter, "faint");
    for (const time of this.ticks()) {
      this.box("rule", Math.round(this.x(time)), 4, 1, SIZE.ruler - 4);
      this.label(grouped(time), this.x(time) + 5, SIZE.ruler / 2, 112, "faint");
    }
  }

  paint() {
    view.targets = [];
    for (const time of this.ticks()) this.box("rule", Math.round(this.x(time)), 0, 1, this.height);
    for (const lane of this.lanes) this.lane(lane);
    for (const kind of run.arrowKinds.filter((kind) => !view.hidden.has(kind))) {
      for (const track of this.lanes.map((lane) => lane.arrows.get(kind))) if (track) this.arrows(kind, track);
    }
    if (!view.hidden.has("race")) for (const race of races) this.arrow(race, 2);
    if (view.selected?.isArrow) this.arrow(view.selected, 3);
    if (!view.hidden.has("failure")) for (const failure of failures) this.failure(failure);
    this.headings();
  }
}

/** For each pixel of the overview, the mean number of threads that are in no call. @param {number} width */
function activity(width) {
  const busy = new Float64Array(width);
  const scale = duration / width;
  for (const { start, end, calls } of lanes) {
    const runningBefore = (/** @type {number} */ time) => {
      const until = Math.min(Math.max(time, start), end);
      const index = calls.from(until);
      return until - calls.covered[index] - Math.max(0, until - (calls.starts[index] ?? until));
    };
    for (let x = Math.floor(start / scale); x < Math.min(width, end / scale); x++) {
      busy[x] += (runningBefore((x + 1) * scale) - runningBefore(x * scale)) / scale;
    }
  }
  return busy;
}

/** @type {Float64Array} */
let knownActivity = new Float64Array(0);

function paintOverview() {
  const pen = penFor(overviewCanvas);
  const { clientWidth: width, clientHeight: height } = overviewCanvas;
  if (knownActivity.length !== width) knownActivity = activity(width);
  const most = Math.max(1, ...knownActivity);
  const x = (/** @type {number} */ time) => Math.min(Math.max((time / duration) * width, 0), width - 3);
  pen.fillStyle = colour("running");
  knownActivity.forEach((busy, left) => pen.fillRect(left, height, 1, (-(height - 8) * busy) / most));
  pen.fillStyle = colour("race");
  for (const item of [...races, ...failures]) pen.fillRect(x(item.to.time), 0, 3, item.isArrow ? 7 : height);
  const [left, right] = [x(view.start), x(view.start + view.length) + 3];
  pen.strokeStyle = pen.fillStyle = colour("stdout");
  pen.strokeRect(left + 0.5, 0.5, right - left - 1, height - 1);
  pen.globalAlpha = 0.15;
  pen.fillRect(left, 0, right - left, height);
}

function paint() {
  new Painter().paint();
  paintOverview();
}

/** The topmost thing drawn at a pixel. Edges are many, so they give way to all else.
 * @param {number} x @param {number} y */
function itemAt(x, y) {
  const isHit = (/** @type {Target} */ { x0, y0, x1, y1, isLine }) => {
    if (!isLine) return x >= x0 && x <= x1 && y >= y0 && y <= y1;
    const [dx, dy] = [x1 - x0, y1 - y0];
    const along = Math.min(1, Math.max(0, ((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy)));
    return Math.hypot(x0 + along * dx - x, y0 + along * dy - y) <= 3;
  };
  if (x < SIZE.gutter || y < SIZE.ruler) return null;
  const hits = view.targets.filter(isHit).map((target) => target.item());
  return hits.findLast((item) => item.kind !== "edge") ?? hits.at(-1) ?? null;
}
