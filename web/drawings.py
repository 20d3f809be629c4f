"""Geometry for the small drawings that the server renders. Each SVG path fills a box of 100 by 100."""

from collections.abc import Sequence
from functools import cache

SIZE = 100
ROW_LENGTHS = (4, 6, 8, 12, 16)  # the most cells in a row, of which figures.css picks one by the width


def sparkline(values_pct: Sequence[float | None]) -> str:
    """Evenly spaced percentages. The line breaks at None, and a lone point is a dot."""
    parts, drawing = [], False
    for x, value in zip(_evenly(len(values_pct)), values_pct, strict=True):
        if value is not None:
            y = round(SIZE - value)
            parts.append(f"L{x} {y}" if drawing else f"M{x} {y}h0")
        drawing = value is not None
    return "".join(parts)


@cache
def _evenly(count: int) -> list[str]:
    return [f"{index * SIZE / max(count - 1, 1):.1f}" for index in range(count)]


def curve(xs_pct: Sequence[float], ys: Sequence[float], low: float, high: float) -> str:
    points = (f"{x:.1f} {SIZE * (high - y) / (high - low):.1f}" for x, y in zip(xs_pct, ys, strict=True))
    return "M" + "L".join(points)


def row_starts(cells: int) -> list[list[int]]:
    """For each cell, the row lengths at which it starts a row. No two rows differ by more than one cell."""
    starts: list[list[int]] = [[] for _ in range(cells)]
    for length in ROW_LENGTHS:
        rows = -(-cells // length)
        if cells % rows and not cells % (rows + 1):
            rows += 1  # 16 cells lie better as four rows of 4 than as 6, 5 and 5
        short, longer_rows = divmod(cells, rows)
        for row in range(rows):
            starts[row * short + min(row, longer_rows)].append(length)
    return starts
