// The panel that says what is selected. The program's text only ever becomes text nodes.
"use strict";

/** @param {string} tag @param {string} className @param {...(string | Node)} children */
function make(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {Source} source */
function listing(source) {
  const lines = source.lines.map((text, index) => {
    const line = make("div", source.first + index === source.line ? "here" : "", text);
    line.dataset.line = String(source.first + index);
    return line;
  });
  return make("pre", "", ...lines);
}

/** @param {Point} point @param {string} role */
function placeOf(point, role) {
  const { thread } = lanes[point.lane];
  const { frames, own, source } = run.sites[point.site];
  const where = frames.length > 0 ? ` in ${frames[own]}` : `, at step ${grouped(point.time)}`;
  const place = make("div", "", make("h3", "", make("b", "", `${role} ${thread}`), where));
  if (source) place.append(listing(source));
  if (source?.changed) place.append(make("p", "", "This file has changed since the recording."));
  if (point.position >= 0) place.append(make("code", "", `ditto debug ${run.trace} --at ${thread}:${point.position}`));
  if (frames.length > 1) {
    const stack = make("ol", "", ...frames.map((frame, index) => make("li", index === own ? "here" : "", frame)));
    stack.setAttribute("start", "0");
    place.append(stack);
  }
  return place;
}

/** @param {Item | null} item */
function showDetails(item) {
  const panel = element("details");
  panel.scrollTop = 0;
  if (!item) return panel.replaceChildren(make("p", "", "Click a span, a mark or an arrow to see its source line."));
  const isOutput = item.kind === "stdout" || item.kind === "stderr";
  const length = item.to.time - item.from.time;
  const extent = length > 0 && !item.isArrow ? `, for ${grouped(length)} steps` : "";
  const places = item.isArrow
    ? [placeOf(item.from, "From thread"), placeOf(item.to, "To thread")]
    : [placeOf(item.from, "Thread")];
  panel.replaceChildren(
    make("h2", "", make("span", "", item.kind), isOutput ? "" : item.name + extent),
    isOutput ? make("pre", "output", item.name) : "",
    make("div", "places", ...places),
  );
}

/** @param {Item | null} item @param {MouseEvent} pointer */
function showTip(item, pointer) {
  const tip = element("tip");
  tip.hidden = !item;
  if (!item) return;
  const { frames, own } = run.sites[item.to.site];
  tip.textContent = `${item.kind}: ${item.name.trim().split("\n")[0]}\n${frames[own] ?? ""}`;
  tip.style.left = `${Math.min(pointer.clientX + 12, innerWidth - tip.offsetWidth - 4)}px`;
  tip.style.top = `${pointer.clientY + 16}px`;
}
