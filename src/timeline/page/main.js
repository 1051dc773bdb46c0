// Moving about: the first view, the pointer, the keys and the buttons.
"use strict";

/** The fewest steps in view. */
const CLOSEST = 20;
/** The first view reaches back over this many events. */
const EVENTS_AT_FIRST = 24;
/** A pointer that moves fewer pixels than this has clicked. */
const CLICK = 4;

let isPaintDue = false;

function repaint() {
  if (isPaintDue) return;
  isPaintDue = true;
  requestAnimationFrame(() => {
    isPaintDue = false;
    paint();
  });
}

/** @param {number} start @param {number} length */
function look(start, length) {
  view.length = Math.max(length, CLOSEST);
  view.start = Math.min(Math.max(start, -view.length / 2), duration - view.length / 4);
  repaint();
}

/** @param {number} factor @param {number} anchor The share of the view that lies left of what stays in place. */
function zoom(factor, anchor = 0.5) {
  const length = Math.max(CLOSEST, Math.min(view.length * factor, duration * 2));
  look(view.start + (view.length - length) * anchor, length);
}

/** @param {Item | null} item */
function select(item) {
  view.selected = item;
  showDetails(item);
  repaint();
}

/** Selects an item, and scrolls to its lane. @param {Item} item */
function reveal(item) {
  const { top, height } = lanes[item.to.lane];
  if (top < scroller.scrollTop + SIZE.ruler || top + height > scroller.scrollTop + scroller.clientHeight) {
    scroller.scrollTop = top - scroller.clientHeight / 2;
  }
  select(item);
}

function lookAtWhole() {
  look(-0.02 * duration, 1.14 * duration);
}

function lookAtFailure() {
  const { failure } = run;
  const time = failure?.time ?? duration;
  const recent = lanes.flatMap((lane) => [lane.calls, ...lane.locks]).flatMap((track) => {
    const end = track.from(time) + 1;
    return track.starts.slice(Math.max(0, end - EVENTS_AT_FIRST), end).filter((start) => start <= time);
  });
  recent.sort((one, other) => other - one);
  // Loading the program takes most of a short run, and what matters begins with the second thread.
  const second = lanes[1]?.start < time ? lanes[1].start : 0;
  const length = Math.max(time - Math.max(recent[EVENTS_AT_FIRST] ?? 0, second), 400);
  look(time - 1.05 * length, 1.32 * length);
  const item = failures.find(({ from }) => from.lane === failure?.lane);
  if (item) reveal(item);
}

function lookAtNextRace() {
  const race = races[(races.findIndex((race) => race === view.selected) + 1) % races.length];
  if (!race) return;
  const margin = Math.max(race.to.time - race.from.time, 400);
  look(race.from.time - margin, race.to.time - race.from.time + 2 * margin);
  reveal(race);
}

/** Selects the next or previous event of the selected thread. @param {number} direction */
function walk(direction) {
  const { selected } = view;
  const index = selected && !selected.isArrow ? selected.index + direction : 0;
  if (index < 0 || index >= events.length) return;
  const item = eventAt(index);
  const { time } = item.from;
  if (time < view.start || time > view.start + view.length) look(time - view.length / 2, view.length);
  reveal(item);
}

function watchPointer() {
  /** @type {{x: number, y: number, start: number, scroll: number, hasMoved: boolean} | null} */
  let drag = null;
  const under = (/** @type {MouseEvent} */ pointer) => {
    const { left, top } = lanesCanvas.getBoundingClientRect();
    return itemAt(pointer.clientX - left, pointer.clientY - top);
  };
  lanesCanvas.addEventListener("pointerdown", (pointer) => {
    if (pointer.button !== 0) return;
    drag = { x: pointer.clientX, y: pointer.clientY, start: view.start, scroll: scroller.scrollTop, hasMoved: false };
  });
  addEventListener("pointermove", (pointer) => {
    const item = !drag && pointer.target === lanesCanvas ? under(pointer) : null;
    showTip(item, pointer);
    lanesCanvas.style.cursor = item ? "pointer" : "";
    if (!drag) return;
    const [dx, dy] = [pointer.clientX - drag.x, pointer.clientY - drag.y];
    drag.hasMoved ||= Math.hypot(dx, dy) >= CLICK;
    if (!drag.hasMoved) return;
    scroller.scrollTop = drag.scroll - dy;
    look(drag.start - dx * stepsPerPixel(), view.length);
  });
  addEventListener("pointerup", (pointer) => {
    if (drag && !drag.hasMoved) select(under(pointer));
    drag = null;
  });
  addEventListener("pointercancel", () => (drag = null));
  const onWheel = (/** @type {WheelEvent} */ wheel) => {
    // Over the names of the threads, the wheel scrolls.
    if (wheel.clientX < SIZE.gutter) return;
    wheel.preventDefault();
    const unit = wheel.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30;
    if (wheel.shiftKey || Math.abs(wheel.deltaX) > Math.abs(wheel.deltaY)) {
      look(view.start + (wheel.deltaX || wheel.deltaY) * unit * stepsPerPixel(), view.length);
    } else {
      zoom(Math.exp((wheel.deltaY * unit) / 300), ((wheel.clientX - SIZE.gutter) * stepsPerPixel()) / view.length);
    }
  };
  lanesCanvas.addEventListener("wheel", onWheel, { passive: false });
  const onOverview = (/** @type {PointerEvent} */ pointer) => {
    const time = (pointer.clientX / overviewCanvas.clientWidth) * duration;
    if (pointer.buttons === 1 && !drag) look(time - view.length / 2, view.length);
  };
  overviewCanvas.addEventListener("pointerdown", onOverview);
  overviewCanvas.addEventListener("pointermove", onOverview);
}

function watchKeysAndButtons() {
  const pan = (/** @type {number} */ share) => look(view.start + share * view.length, view.length);
  /** @type {{keys: string[], button?: string, act: () => void}[]} */
  const actions = [
    { keys: ["f"], button: "to-failure", act: lookAtFailure },
    { keys: ["r"], button: "to-race", act: lookAtNextRace },
    { keys: ["0"], button: "to-whole", act: lookAtWhole },
    { keys: ["w", "+", "="], button: "zoom-in", act: () => zoom(1 / 2) },
    { keys: ["s", "-"], button: "zoom-out", act: () => zoom(2) },
    { keys: ["a", "arrowleft"], act: () => pan(-0.2) },
    { keys: ["d", "arrowright"], act: () => pan(0.2) },
    { keys: ["n"], act: () => walk(1) },
    { keys: ["p"], act: () => walk(-1) },
    { keys: ["escape"], act: () => select(null) },
  ];
  for (const { button, act } of actions) if (button) element(button).addEventListener("click", act);
  addEventListener("keydown", (press) => {
    if (press.ctrlKey || press.metaKey || press.altKey) return;
    actions.find(({ keys }) => keys.includes(press.key.toLowerCase()))?.act();
  });
}

function fillLegend() {
  const entry = (/** @type {string} */ tag, /** @type {string} */ kind, /** @type {string} */ shape) => {
    const swatch = make("i", shape);
    swatch.style.background = `var(--${kind.replaceAll(" ", "-")})`;
    return element("legend").appendChild(make(tag, "", swatch, kind));
  };
  entry("span", "running", "");
  for (const kind of [...run.eventKinds, ...run.arrowKinds].filter((kind) => kind !== "omitted")) {
    const isSpan = kind === "lock" || CALL_KINDS.includes(kind);
    const button = entry("button", kind, run.arrowKinds.includes(kind) ? "arrow" : isSpan ? "" : "mark");
    button.title = "Show or hide";
    button.ariaPressed = "true";
    button.addEventListener("click", () => {
      if (!view.hidden.delete(kind)) view.hidden.add(kind);
      button.ariaPressed = String(!view.hidden.has(kind));
      repaint();
    });
  }
}

function fitLanes() {
  element("filler").style.height = `${Math.max(0, layout.height - scroller.clientHeight)}px`;
  repaint();
}

document.title = `${run.command} · ditto timeline`;
element("command").textContent = element("command").title = run.command;
element("summary").textContent = element("summary").title = run.summary;
element("summary").classList.toggle("failed", run.failed);
element("to-failure").hidden = !run.failed;
element("to-race").hidden = races.length === 0;
element("to-race").textContent = races.length === 1 ? "Race" : `Next of ${races.length} races`;
fillLegend();
watchPointer();
watchKeysAndButtons();
fitLanes();
new ResizeObserver(fitLanes).observe(scroller);
scroller.addEventListener("scroll", repaint);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  palette.clear();
  repaint();
});
select(null);
if (run.failed) lookAtFailure();
else lookAtWhole();
paint();
