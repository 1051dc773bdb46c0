// The run's data, indexed so that drawing costs by the pixel and not by the event.
"use strict";

/**
 * @typedef {{first: number, line: number, lines: string[], changed: boolean}} Source
 * @typedef {{frames: string[], own: number, source: Source | null}} Site
 * @typedef {{thread: number, pid: number, program: string, start: number, end: number}} Thread
 * @typedef {{command: string, trace: string, summary: string, failed: boolean,
 *   failure: {lane: number, time: number} | null, eventKinds: string[], arrowKinds: string[],
 *   lanes: Thread[], names: string[], sites: Site[]}} Run
 * @typedef {{lane: number, time: number, site: number, position: number}} Point
 * @typedef {{kind: string, name: string, from: Point, to: Point, isArrow: boolean, index: number}} Item
 * @typedef {Thread & {top: number, height: number, calls: Track, locks: Track[], marks: Map<string, Track>,
 *   arrows: Map<string, Track>}} Lane
 */

/** @param {string} id */
function element(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** Rows of numbers, each stored as its difference to the row before. */
class Table {
  /** @param {string} id @param {number} columns */
  constructor(id, columns) {
    this.cells = new Float64Array(JSON.parse(element(id).textContent ?? ""));
    element(id).remove();
    this.columns = columns;
    this.length = this.cells.length / columns;
    for (let cell = columns; cell < this.cells.length; cell++) this.cells[cell] += this.cells[cell - columns];
  }

  /** @param {number} row @param {number} column */
  at(row, column) {
    return this.cells[row * this.columns + column];
  }

  /** An unknown position is -1. @param {number} row @param {number} column @returns {Point} */
  point(row, column) {
    const at = (/** @type {number} */ offset) => this.at(row, column + offset);
    return { lane: at(0), time: at(1), site: at(2), position: at(3) - 1 };
  }
}

/** Rows of a table, in order of time, none of which overlaps the next. */
class Track {
  constructor() {
    /** @type {number[]} */ this.rows = [];
    /** @type {number[]} */ this.starts = [];
    /** @type {number[]} */ this.ends = [];
    /** The time covered by the rows before each. */
    this.covered = [0];
  }

  /** @param {number} row @param {number} start @param {number} end */
  add(row, start, end) {
    this.covered.push(this.covered[this.rows.length] + end - start);
    this.rows.push(row);
    this.starts.push(start);
    this.ends.push(end);
  }

  /** The index of the first that ends at `time` or later. @param {number} time */
  from(time) {
    let low = 0;
    for (let high = this.ends.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.ends[middle] < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/** @type {Run} */
const run = JSON.parse(element("run").textContent ?? "");
/** Kind, name, the four numbers of a point, and length. */
const events = new Table("events", 7);
/** Kind, name, and the points of tail and head. */
const arrows = new Table("arrows", 10);

/** @param {number} index @returns {Item} */
function eventAt(index) {
  const from = events.point(index, 2);
  const to = { ...from, time: from.time + events.at(index, 6) };
  return { kind: run.eventKinds[events.at(index, 0)], name: run.names[events.at(index, 1)], from, to, isArrow: false, index };
}

/** @param {number} index @returns {Item} */
function arrowAt(index) {
  const [from, to] = [arrows.point(index, 2), arrows.point(index, 6)];
  return { kind: run.arrowKinds[arrows.at(index, 0)], name: run.names[arrows.at(index, 1)], from, to, isArrow: true, index };
}

const CALL_KINDS = ["blocked", "system call", "omitted"];
/** Locks that a thread holds beyond this many are not drawn. */
const LOCK_ROWS = 8;
/** In pixels. */
const SIZE = { gutter: 112, ruler: 24, process: 24, marks: 20, bar: 20, lock: 15, gap: 12 };

/** @type {Lane[]} */
const lanes = run.lanes.map((thread) => {
  return { ...thread, top: 0, height: 0, calls: new Track(), locks: [], marks: new Map(), arrows: new Map() };
});
/** The latest first. @type {Item[]} */
const races = [];
/** @type {Item[]} */
const failures = [];

/** @param {Map<string, Track>} tracks @param {string} kind */
function trackOf(tracks, kind) {
  const track = tracks.get(kind) ?? new Track();
  tracks.set(kind, track);
  return track;
}

function fillTracks() {
  for (let row = 0; row < events.length; row++) {
    const kind = run.eventKinds[events.at(row, 0)];
    const lane = lanes[events.at(row, 2)];
    const start = events.at(row, 3);
    const end = start + events.at(row, 6);
    if (kind === "lock") {
      const free = lane.locks.find((track) => track.ends[track.ends.length - 1] <= start);
      const track = free ?? new Track();
      if (!free && lane.locks.length < LOCK_ROWS) lane.locks.push(track);
      track.add(row, start, end);
    } else if (kind === "failure") {
      failures.push(eventAt(row));
    } else {
      (CALL_KINDS.includes(kind) ? lane.calls : trackOf(lane.marks, kind)).add(row, start, end);
    }
  }
  for (let row = 0; row < arrows.length; row++) {
    const kind = run.arrowKinds[arrows.at(row, 0)];
    if (kind === "race") races.unshift(arrowAt(row));
    else trackOf(lanes[arrows.at(row, 6)].arrows, kind).add(row, arrows.at(row, 7), arrows.at(row, 7));
  }
}

/** Stacks the lanes, grouped by process. */
function arrange() {
  /** @type {Map<number, {top: number, lanes: Lane[]}>} */
  const processes = new Map();
  for (const lane of lanes) {
    const process = processes.get(lane.pid) ?? { top: 0, lanes: [] };
    processes.set(lane.pid, process);
    process.lanes.push(lane);
  }
  let height = SIZE.ruler;
  for (const process of processes.values()) {
    process.top = height;
    height += SIZE.process;
    for (const lane of process.lanes) {
      lane.top = height;
      lane.height = SIZE.marks + SIZE.bar + lane.locks.length * SIZE.lock + SIZE.gap;
      height += lane.height;
    }
  }
  return { processes, height };
}

fillTracks();
const layout = arrange();
const duration = lanes.reduce((end, lane) => Math.max(end, lane.end), 1);
