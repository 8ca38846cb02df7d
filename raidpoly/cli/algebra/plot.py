"""An SVG scatter plot of separated points."""

from collections.abc import Sequence
from decimal import Context
from html import escape

from raidpoly.algebra import Field, Separation
from raidpoly.algebra.values import Number

_WIDTH = 800
_LEFT, _RIGHT, _TOP, _BOTTOM = 90, 770, 50, 470
_LEGEND_ROW = 22
# Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


class _Axis:
    def __init__(self, values: Sequence[Number], start: int, end: int) -> None:
        self._low, self._span = min(values), max(values) - min(values) or 1
        # Keeps the outermost points off the frame.
        inset = 12 if end > start else -12
        self._start, self._length = start + inset, end - start - 2 * inset

    def position(self, value: Number) -> float:
        return round(self._start + self._length * float((value - self._low) / self._span), 1)

    def ticks(self) -> list[tuple[float, str]]:
        step = self._span // 4 if self._span >= 4 else self._span
        values = [self._low + index * step for index in range(self._span // step + 1)]
        # Decimal, because a coordinate can be too large for a float.
        rounded = (Context(prec=5).divide(v.numerator, v.denominator) for v in values)
        return [(self.position(v), f"{r:g}") for v, r in zip(values, rounded, strict=True)]


def render_plot(separation: Separation, field: Field) -> str:
    points = separation.points
    across = _Axis([x for x, _ in points], _LEFT, _RIGHT)
    up = _Axis([y for _, y in points], _BOTTOM, _TOP)
    height = _BOTTOM + 50 + _LEGEND_ROW * (len(separation.curves) + 1)
    title = _shortened(f"{len(points)} points over {field}")
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
        f'viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" font-size="13">',
        f"<title>{title}</title>",
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{_LEFT}" y="30" font-size="16">{title}</text>',
        f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#444"/>',
    ]
    for x, label in across.ticks():
        parts.append(f'<path d="M{x} {_TOP}V{_BOTTOM - 1}" stroke="#eee"/>')
        parts.append(f'<text x="{x}" y="{_BOTTOM + 18}" text-anchor="middle">{label}</text>')
    for y, label in up.ticks():
        parts.append(f'<path d="M{_LEFT + 1} {y}H{_RIGHT}" stroke="#eee"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end">{label}</text>')
    groups = [
        (f'fill="{_colour(index)}"', f"y = {curve.function}", curve.points)
        for index, curve in enumerate(separation.curves)
    ]
    groups.append(('fill="none" stroke="#777"', "noise", separation.noise))
    for index, (paint, label, rows) in enumerate(groups):
        legend = _BOTTOM + 48 + _LEGEND_ROW * index
        parts.append(
            f'<text x="{_LEFT + 18}" y="{legend}">{_shortened(label)} ({len(rows)})</text>'
        )
        parts.append(
            f'<g {paint}><rect x="{_LEFT}" y="{legend - 10}" width="10" height="10" rx="5"/>'
        )
        for row in rows:
            centre = f'cx="{across.position(points[row][0])}" cy="{up.position(points[row][1])}"'
            parts.append(f'<circle {centre} r="4"><title>row {row}</title></circle>')
        parts.append("</g>")
    return "\n".join([*parts, "</svg>", ""])


def _colour(index: int) -> str:
    return _COLOURS[index] if index < len(_COLOURS) else f"hsl({index * 137 % 360}, 65%, 40%)"


def _shortened(text: str) -> str:
    return escape(text if len(text) <= 80 else text[:79] + "…")
