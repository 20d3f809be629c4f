"""Reads values out of payloads. Whatever is unusable is missing; nothing here raises."""

import math
import re
from collections.abc import Mapping
from typing import Any

from packwatch.devices.reading import MAX_CELLS, Reading
from packwatch.devices.validation import MAX_FAULT_LENGTH, MAX_FAULTS
from packwatch.firmware_bridge.native import parse_leniently

MAX_DOCUMENT_BYTES = 64 * 1024
LEAST_CELL_V = 0.1  # below this, a slot may have no cell in it

_TRUTHS = {b"on": True, b"true": True, b"1": True, b"online": True}
_TRUTHS |= {b"off": False, b"false": False, b"0": False, b"offline": False}
_LONGEST_TRUTH = 16
# A JK lists a full battery among its errors.
_NO_FAULT = re.compile(
    r"|ok|none|nan|normal|offline|unknown|unavailable|no (alarm|error|fault|warning|protection|problem)s?"
    r"|(battery (is )?)?full(y charged)?",
    re.IGNORECASE,
)


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, bytes | str | int | float):
        return None
    try:
        result = float(value)
    except (ValueError, OverflowError):
        return None
    return result if math.isfinite(result) else None


def truth(value: object) -> bool | None:
    text = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return _TRUTHS.get(text[:_LONGEST_TRUTH].strip().lower())


def document(payload: bytes) -> dict[str, Any] | None:
    """The JSON object in a payload."""
    if len(payload) > MAX_DOCUMENT_BYTES:
        return None
    try:
        parsed = parse_leniently(payload.decode("utf-8-sig", "replace"))
    except (ValueError, RecursionError):
        return None
    return parsed if isinstance(parsed, dict) else None


def section(parent: Mapping[str, Any] | None, name: str) -> dict[str, Any]:
    child = parent.get(name) if parent else None
    return child if isinstance(child, dict) else {}


def numbered(members: Mapping[str, Any], pattern: re.Pattern[str], limit: int = MAX_CELLS) -> list[float | None]:
    """The members whose names match, in the order of the number that the pattern captures, which counts from 1."""
    found = {int(match[1]): number(value) for name, value in members.items() if (match := pattern.fullmatch(name))}
    return [found.get(n) for n in range(1, max((n for n in found if n <= limit), default=0) + 1)]


def is_cell(volts: float | None) -> bool:
    return volts is not None and volts > LEAST_CELL_V


def count_cells(slots_v: list[float | None]) -> int:
    return max((n for n, volts in enumerate(slots_v, 1) if is_cell(volts)), default=0)


def used_cells(slots_v: list[float | None], cells: int, pack_v: float | None) -> list[float | None] | None:
    """Without the empty slots at the end. One within the pack stays, unless the others make up the pack's voltage."""
    used = len(slots_v)
    while used and not is_cell(slots_v[used - 1]):
        used -= 1
    if used == 0:
        return None
    if used < cells:
        total_v = sum(volts or 0.0 for volts in slots_v)
        if pack_v is None or pack_v - total_v > total_v / used / 2:
            used = cells
    return slots_v[:used]


def add_extremes(reading: Reading, cells: int, low_v: float | None, high_v: float | None) -> Reading:
    """They are kept only where single cells are missing. A highest cell of 0 V is a BMS that does not know."""
    cells_v = reading.cells_v
    if (not cells_v or len(cells_v) < cells or None in cells_v) and is_cell(low_v if high_v is None else high_v):
        reading.cell_min_v, reading.cell_max_v = low_v, high_v
    return reading


def fault_texts(text: object) -> list[str]:
    """The faults in a text that separates them with commas or semicolons."""
    if isinstance(text, bytes):
        text = text[: MAX_FAULTS * MAX_FAULT_LENGTH].decode(errors="replace")
    parts = map(str.strip, re.split("[;,]", text)) if isinstance(text, str) else ()
    return [part for part in parts if not _NO_FAULT.fullmatch(part)]
