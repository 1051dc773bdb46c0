// Appended to a timeline page. Uses it as a person would, and leaves what it saw in the document as JSON.
"use strict";

/** @param {string} type @param {number} x @param {number} y */
function point(type, x, y) {
  const { left, top } = lanesCanvas.getBoundingClientRect();
  const options = { clientX: left + x, clientY: top + y, bubbles: true, deltaY: -200 };
  lanesCanvas.dispatchEvent(type === "wheel" ? new WheelEvent(type, options) : new PointerEvent(type, options));
  paint();
}

function panel() {
  const texts = (/** @type {string} */ selector) =>
    [...document.querySelectorAll(`#details ${selector}`)].map((found) => found.textContent).join("\n");
  return { title: texts("h2"), places: texts("h3"), lines: texts("pre .here"), output: texts(".output") };
}

/** Zooms in on the first event that has this kind and name, and clicks it. @param {string} kind @param {string} name */
function click(kind, name) {
  let index = 0;
  while (eventAt(index).kind !== kind || !eventAt(index).name.startsWith(name)) index++;
  const { from, to } = eventAt(index);
  look(from.time - 50, to.time - from.time + 100);
  scroller.scrollTop = lanes[from.lane].top - SIZE.ruler;
  paint();
  for (const { x0, y0, x1, y1, isLine, item } of view.targets) {
    if (isLine || item().index !== index) continue;
    // An arrow may lie over any one spot.
    const x = [0.5, 0.3, 0.7].map((share) => x0 + share * (x1 - x0)).find((x) => !itemAt(x, (y0 + y1) / 2)?.isArrow);
    for (const type of ["pointerdown", "pointerup"]) point(type, x ?? x0, (y0 + y1) / 2);
  }
  return panel();
}

function explore() {
  const first = { ...panel(), start: view.start, length: view.length, failure: run.failure?.time, duration };
  const pixels = lanesCanvas.getContext("2d")?.getImageData(0, 0, lanesCanvas.width, lanesCanvas.height).data.buffer;
  const colours = new Set(new Uint32Array(pixels ?? new ArrayBuffer(0)));
  const drawn = ["running", "lock", "failure"].filter((kind) => {
    const bytes = colour(kind).match(/\w\w/g)?.reverse().join("");
    return colours.has(parseInt(`ff${bytes}`, 16));
  });
  point("wheel", 600, 60);
  const zoomed = view.length / first.length;
  const before = view.start;
  point("pointerdown", 500, 60);
  point("pointermove", 600, 60);
  point("pointerup", 600, 60);
  const panned = Math.round((before - view.start) / stepsPerPixel());
  element("to-whole").click();
  paint();
  const shapes = view.targets.length;
  element("to-race").click();
  const race = panel();
  const [lock, output] = [click("lock", "ledger"), click("stdout", "")];
  const [command, injected] = [element("command").textContent, document.querySelectorAll("img").length];
  return { first, drawn, zoomed, panned, shapes, events: events.length, race, lock, output, command, injected };
}

// As character codes, which the dump of the document leaves alone.
document.body.dataset.seen = new TextEncoder().encode(JSON.stringify(explore())).join(" ");
for (const script of document.querySelectorAll("script")) script.remove();
