"""What is known of one pack, whether it comes from the database or from a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import computed_field

from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.usage import Day
from packwatch.server.schema import Output


class Measurement(Output):
    """The charge counted between two points of well-known SOC, scaled to the whole range."""

    started_at: datetime
    ended_at: datetime
    start_kind: str
    """`full`, `empty` or `rest`."""
    end_kind: str
    depth_pct: float
    charge_ah: float
    """Without the sensor's offset; negative for a discharge."""
    capacity_ah: float
    sigma_ah: float
    rated_ah: float
    """Of the pack at that time."""
    temperature_c: float | None
    current_a: float | None
    """Its mean size while charge moved."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def health_pct(self) -> float:
        return 100 * self.capacity_ah / self.rated_ah


class Point(NamedTuple):
    time_s: float
    health_pct: float
    sigma_pct: float

    @classmethod
    def of(cls, time_s: float, capacity_ah: float, sigma_ah: float, rated_ah: float) -> "Point":
        return cls(time_s, 100 * capacity_ah / rated_ah, 100 * sigma_ah / rated_ah)


class LifeEvent(NamedTuple):
    time_s: float
    text: str


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Every sequence is oldest first."""

    name: str
    pack: Pack
    report: Mapping[str, Any]  # the estimator's, with its `usage`, as a device's `report` holds it
    until_s: float | None  # the newest reading
    measurements: Sequence[Measurement]
    trend: Sequence[Sequence[Point]]  # the estimate of the capacity, for each pack that the device has had
    days: Sequence[Day]
    replaced_s: float | None = None  # when the present pack took another's place
    measured_elsewhere: Sequence[Point] = ()
    events: Sequence[LifeEvent] = ()
    simulated: bool = False
    recomputing: bool = False

    @property
    def counted(self) -> list[Point]:
        return [Point.of(m.ended_at.timestamp(), m.capacity_ah, m.sigma_ah, m.rated_ah) for m in self.measurements]
