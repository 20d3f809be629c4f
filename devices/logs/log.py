"""What the reader is told, and what it gives back."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from packwatch.devices.errors import PackwatchError
from packwatch.devices.reading import Reading
from packwatch.devices.series import Floats, Series

DateOrder = Literal["dmy", "mdy", "ymd"]

MAX_BYTES = 512 * 2**20  # after unpacking
MAX_WORKBOOK_BYTES = 256 * 2**20  # after unpacking
MAX_LINE_CHARS = 100_000
MAX_ROWS = 5_000_000
MAX_VALUES = 50_000_000  # rows times the columns that are read

_SHOWN_CHARS = 60


class LogError(PackwatchError):
    """A log cannot be read, or could be read in more than one way."""


@dataclass(frozen=True, slots=True)
class LogOptions:
    """Answers to what a file leaves open. A clean log needs none."""

    columns: Mapping[str, str] = field(default_factory=dict)  # our name (`current_ma`) to the file's heading
    flip_current: bool = False  # the file counts discharge as positive
    date_order: DateOrder | None = None
    time_zone: str | None = None  # an IANA name, for times that state no offset
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None

    @staticmethod
    def parse_columns(pairs: Iterable[str]) -> dict[str, str]:
        """From texts such as `current_a=Shunt`."""
        columns: dict[str, str] = {}
        for pair in pairs:
            name, _, heading = pair.partition("=")
            if not name.strip() or not heading.strip() or name in columns:
                raise LogError(f"--column {pair!r} must be NAME=HEADING, as in current_a=Shunt, with each name once")
            columns[name] = heading
        return columns


@dataclass(frozen=True, slots=True)
class Log:
    """The rows of one file in time order, in volts, amperes, degrees Celsius and seconds."""

    series: Series
    temps_c: Floats  # (rows, probes); the series holds their mean
    absolute_time: bool  # Unix seconds, rather than seconds since some start
    notes: tuple[str, ...]  # what was converted, assumed or left out: show them to the user

    def readings(self, shift_s: float = 0.0) -> Iterator[Reading]:
        """Each row as a node would report it, `shift_s` later. `soc_ref` has no place in a reading."""
        series = self.series
        for row in range(len(series)):
            yield Reading(
                ts=series.time_s.item(row) + shift_s,
                cells_v=_known_list(series.cells_v[row]),
                pack_v=_known(series.pack_v.item(row)),
                current_a=_known(series.current_a.item(row)),
                temps_c=_known_list(self.temps_c[row]),
                soc_pct=_known(series.bms_soc_pct.item(row)),
            )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _known_list(values: Floats) -> list[float | None] | None:
    return [_known(value) for value in values.tolist()] or None


def shown(text: str) -> str:
    """A piece of the file, made short and harmless for a message."""
    text = text.strip()
    return repr(text if len(text) <= _SHOWN_CHARS else text[:_SHOWN_CHARS] + "...")
