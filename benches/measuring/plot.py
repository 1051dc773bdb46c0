"""Small SVG charts. Each has a white ground, to stay readable on a dark page."""

import math
from collections.abc import Mapping, Sequence
from html import escape

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7"]
GRID = "#dddddd"

# By name, a value for each label; None where there is no measurement.
Series = Mapping[str, Sequence[float | None]]


def text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height:.0f}" fill="{colour}"/>'


def document(width: int, height: int, names: Sequence[str], parts: Sequence[str]) -> str:
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
    lines = [head + ' font-family="sans-serif" font-size="12">', box(0, 0, width, height, "white")]
    for index, (name, colour) in enumerate(zip(names, COLOURS)):
        x = width / 2 + 120 * (index - len(names) / 2)
        lines += [box(x, 8, 11, 11, colour), text(x + 16, 18, name, "start")]
    return "\n".join([*lines, *parts, "</svg>\n"])


def short(value: float) -> str:
    for suffix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= scale:
            return f"{value / scale:g}{suffix}"
    return f"{value:g}"


def panel(left: int, title: str, axis: str, labels: Sequence[str], series: Series) -> list[str]:
    top, width, height = 50, 205, 130
    logs = [math.log10(value) for values in series.values() for value in values if value] or [0.0]
    low = math.floor(min(logs))
    high = max(math.ceil(max(logs)), low + 1)
    xs = [left + width * (index + 0.5) / len(labels) for index in range(len(labels))]

    def y_of(log: float) -> float:
        return top + height * (high - log) / (high - low)

    parts = [text(left + width / 2, top - 9, title), text(left + width / 2, top + height + 34, axis)]
    parts += [text(x, top + height + 17, label) for x, label in zip(xs, labels)]
    for power in range(low, high + 1):
        parts += [box(left, y_of(power), width, 1, GRID), text(left - 5, y_of(power) + 4, short(10.0**power), "end")]
    for values, colour in zip(series.values(), COLOURS):
        points = [(round(x), round(y_of(math.log10(value)))) for x, value in zip(xs, values) if value]
        path = " ".join(f"{x},{y}" for x, y in points)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts += [f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>' for x, y in points]
    return parts


def lines(axis: str, labels: Sequence[str], panels: Mapping[str, Series]) -> str:
    """Panels side by side, with the same series in each and logarithmic vertical scales."""
    parts = []
    for index, (title, series) in enumerate(panels.items()):
        parts += panel(45 + 260 * index, title, axis, labels, series)
    return document(260 * len(panels), 225, list(next(iter(panels.values()))), parts)


def bars(axis: str, labels: Sequence[str], series: Series, most: float) -> str:
    """A group of horizontal bars for each label, on a linear scale from zero that is cut off at `most`."""
    left, width, thickness, y = 100, 410, 12, 32
    parts = []
    for index, label in enumerate(labels):
        present = [(value, colour) for values, colour in zip(series.values(), COLOURS) if (value := values[index])]
        parts.append(text(left - 8, y + thickness * len(present) / 2 + 4, label, "end"))
        for value, colour in present:
            length = max(1.0, width * min(value, most) / most)
            parts += [box(left, y, length, thickness - 1, colour)]
            parts += [text(left + length + 4, y + 10, f"{value:.1f}" + (" (cut off)" if value > most else ""), "start")]
            y += thickness
        y += 10
    return document(620, y + 22, list(series), [*parts, text(left + width / 2, y + 12, axis)])
