"""What callers may ask about a device's past, and the shapes of the answers."""

from datetime import datetime
from typing import Annotated

from pydantic import BeforeValidator, Field

from packwatch.server.schema import Label, Output, Paging, Span


def _known(value: object) -> object:
    return value if value == value else None


class ReadingFilter(Span):
    raw: bool = False
    """As the node sent them, without the device's sign and calibration, and without a shunt's current."""


class ReadingQuery(ReadingFilter, Paging):
    pass


class EstimateFilter(Span):
    method: Label | None = None
    """One of the device's `compare` methods, in place of its own."""


class EstimateQuery(EstimateFilter, Paging):
    pass


class RelaysView(Output):
    """True is closed, so current can flow."""

    charge: bool | None
    discharge: bool | None


class ReadingView(Output):
    ts: datetime
    boot: int | None
    seq: int | None
    cells_v: list[float | None] | None
    pack_v: float | None
    current_a: float | None
    """Positive when charging."""
    temps_c: list[float | None] | None
    soc_pct: float | None
    """The BMS's own claim."""
    relays: RelaysView | None
    balancing: list[int] | None
    faults: list[str] | None
    flags: list[str]
    """Doubts: no_time, bad_time, bad_field, sentinel, wild, sense_wire, missing_cell, frozen, no_shunt."""
    cell_min_v: float | None = None
    """The lowest cell, from a source that reports it apart from `cells_v`."""
    cell_max_v: float | None = None


class EstimateView(Output):
    ts: datetime
    time_s: float
    """The same moment in Unix seconds."""
    soc_pct: float
    soc_sigma_pct: float
    capacity_ah: float
    cc_soc_pct: float | None = None
    """By plain charge counting; null for a comparison."""
    capacity_sigma_ah: Annotated[float | None, BeforeValidator(_known)] = None
    """Null for a method that gives none, and for an estimate that release 0.1.0 stored."""


class BinnedSpan(Span):
    """Without a span, the day up to the newest reading."""

    points: int = Field(default=600, ge=2, le=5000)
    """At most about this many bins."""


class ChartQuery(BinnedSpan):
    cells: bool = False
    """Add each cell's voltage."""


class Band(Output):
    low: list[float | None]
    high: list[float | None]
    mean: list[float | None]


class Bins(Output):
    start: datetime
    end: datetime
    bin_s: float
    time_s: list[float]


class Chart(Bins):
    """Columns with one value per bin. A bin of nulls marks a gap in the readings."""

    channels: dict[str, Band]
    compared: dict[str, list[float | None]]
    """The SOC by each of the device's `compare` methods, at each bin's time."""
    cells_v: list[list[float | None]] | None
    """For each cell, its mean in each bin."""
