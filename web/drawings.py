"""Paths for the small SVG drawings that the server renders. Each fills a box of 100 by 100."""

from collections.abc import Sequence

SIZE = 100


def sparkline(values_pct: Sequence[float | None]) -> str:
    """Evenly spaced percentages. The line breaks at None, and a lone point is a dot."""
    step = SIZE / max(len(values_pct) - 1, 1)
    parts, drawing = [], False
    for index, value in enumerate(values_pct):
        if value is not None:
            point = f"{index * step:.1f} {SIZE - value:.0f}"
            parts.append(f"L{point}" if drawing else f"M{point}h0")
        drawing = value is not None
    return "".join(parts)


def curve(xs_pct: Sequence[float], ys: Sequence[float], low: float, high: float) -> str:
    points = (f"{x:.1f} {SIZE * (high - y) / (high - low):.1f}" for x, y in zip(xs_pct, ys, strict=True))
    return "M" + "L".join(points)
