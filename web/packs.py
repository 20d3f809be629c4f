"""A device's newest reading, arranged for its page."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from packwatch.devices.layout import LEAST_BLOCK_V
from packwatch.server.alarms.service import AlarmView
from packwatch.server.fleet.schemas import DeviceDetail
from packwatch.server.registry.models import freshness_s
from packwatch.server.wear.summary import what_would_measure

LEAST_SCALE_V = 0.025  # so that a millivolt of noise does not look like an imbalance
MOST_SCALE_V = 0.25  # so that one broken sense wire does not flatten all other bars
USUAL_WRAPS_A = (65.536, 655.36, 6553.6, 65536.0)  # 16 bits of 1 mA to 1 A
UNLIKELY_CHARGE_C = 1.5


@dataclass(frozen=True)
class Cell:
    number: int
    voltage_v: float | None
    deviation_v: float | None  # from the median cell
    labels: list[str]


@dataclass(frozen=True)
class PackState:
    live: bool  # a node can be online and yet send old readings, as when it works off a backlog
    to_measure: str | None  # what would measure the health, until that is done
    pack_v: float | None
    power_w: float | None
    temps_c: list[float]
    cells: list[Cell]
    labelled: dict[str, list[int]]  # the numbers of the cells with each label
    median_v: float | None
    spread_v: float | None
    scale_v: float  # the deviation that fills a bar
    likely_wrap_a: float | None  # the span of an unsigned current that would explain the reading


def state_of(device: DeviceDetail, alarms: Sequence[AlarmView], now: datetime) -> PackState | None:
    latest, report = device.latest, device.report or {}
    if latest is None:
        return None
    cells_v = latest.cells_v or []
    known_v = sorted(v for v in cells_v if v is not None)
    median_v = known_v[len(known_v) // 2] if known_v else None
    pack_v = latest.pack_v
    are_blocks = (
        (median_v or 0) >= LEAST_BLOCK_V and len(known_v) == len(cells_v) and "missing_cell" not in latest.flags
    )
    if pack_v is None and (len(known_v) == device.cells or are_blocks):
        pack_v = sum(known_v)
    labelled = {
        "alarm": sorted({alarm.cell for alarm in alarms if alarm.cell}),
        "weakest": [report["weakest_cell"]] if report.get("weakest_cell") else [],
        "leaking": [number for number, cell in enumerate(report.get("cells", []), 1) if cell["leaking"]],
        "balancing": latest.balancing or [],
    }
    cells = [
        Cell(
            number,
            voltage_v,
            None if voltage_v is None or median_v is None else voltage_v - median_v,
            [label for label, numbers in labelled.items() if number in numbers],
        )
        for number, voltage_v in enumerate(cells_v, 1)
    ]
    age_s = (now - latest.ts).total_seconds() + min(device.clock_skew_s or 0, 0) * ("bad_time" not in latest.flags)
    return PackState(
        live=device.online and age_s <= freshness_s(device.period_s) + (device.sleep_s or 0),
        to_measure=what_would_measure(report if device.soh_pct else report and report | {"soh_pct": None}),
        pack_v=pack_v,
        power_w=None if pack_v is None or latest.current_a is None else pack_v * latest.current_a,
        temps_c=[t for n, t in enumerate(latest.temps_c or [], 1) if t is not None and n not in device.ignored_probes],
        cells=cells,
        labelled=labelled,
        median_v=median_v,
        spread_v=known_v[-1] - known_v[0] if len(known_v) > 1 else None,
        scale_v=min(max([LEAST_SCALE_V, *(abs(cell.deviation_v or 0) for cell in cells)]), MOST_SCALE_V),
        likely_wrap_a=_likely_wrap_a(device, latest.current_a or 0.0),
    )


def _likely_wrap_a(device: DeviceDetail, current_a: float) -> float | None:
    is_as_reported = (device.current_sign, device.current_scale, device.current_wrap_a) == (1, 1.0, None)
    if not is_as_reported or device.current_from or current_a < UNLIKELY_CHARGE_C * device.capacity_ah:
        return None
    return next((span_a for span_a in USUAL_WRAPS_A if 0 < span_a - current_a < span_a / 10), None)
