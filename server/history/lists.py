"""A device's readings and estimates, row by row."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from psycopg.rows import namedtuple_row
from sqlalchemy.orm import Session

from packwatch.devices.calibration import AS_REPORTED, Calibration
from packwatch.devices.reading import Flag
from packwatch.server.access.call import Call
from packwatch.server.errors import Conflict
from packwatch.server.history.schemas import EstimateQuery, EstimateView, ReadingQuery, ReadingView, RelaysView
from packwatch.server.registry.events import Timeline
from packwatch.server.registry.models import Device, DeviceStatus, find_device
from packwatch.server.registry.shunts import shunts_of
from packwatch.server.schema import FIRST, LAST, Page, page_of
from packwatch.server.store.database import driver
from packwatch.server.store.readings import NO_NUMBER
from packwatch.server.store.shunts import join

DECIMALS = 6  # finer than anything stored, and it hides the rounding of the calibration's arithmetic

Joined = dict[tuple[int, datetime, int], tuple[float | None, int]]  # a row's current and flag, where there is a shunt

ONE_PAGE = """
    WHERE device = %(device)s AND ts BETWEEN %(start)s AND %(end)s AND (ts, seq) > (%(start)s, %(seq)s)
    ORDER BY ts, seq LIMIT %(limit)s
"""


def list_readings(call: Call, device_id: str, query: ReadingQuery) -> Page[ReadingView]:
    """Oldest first."""
    device = find_device(call.session, device_id)
    rows = _rows(call.session, f"SELECT * FROM readings {ONE_PAGE}", _bounds(device, query))
    screened = _screen_flags(call.session, device, rows[0].ts, rows[-1].ts) if rows else {}
    timeline = Timeline.load(call.session, device)
    joined = {} if query.raw else _joined(call.session, [device], rows)

    def view(row: Any) -> ReadingView:
        calibration = AS_REPORTED if query.raw else timeline.settings_at(row.ts).calibration
        return _reading(row, device.cells, calibration, screened.get(_key(row), 0), joined)

    return page_of(rows, query, _key, view)


def list_estimates(call: Call, device_id: str, query: EstimateQuery) -> Page[EstimateView]:
    """Oldest first, one for each reading."""
    device = find_device(call.session, device_id)
    source = "estimates"
    if query.method not in (None, device.method):
        if query.method not in device.compare:
            raise Conflict(f"{query.method} does not run for {device.id}; add it to the device's `compare` list first")
        source = "(SELECT * FROM comparisons WHERE method = %(method)s) compared"
    statement = f"SELECT *, date_part('epoch', ts) AS time_s FROM {source} {ONE_PAGE}"
    rows = _rows(call.session, statement, _bounds(device, query) | {"method": query.method})
    return page_of(rows, query, _key, EstimateView.model_validate)


def latest_readings(session: Session, devices: Sequence[tuple[Device, DeviceStatus | None]]) -> dict[int, ReadingView]:
    """The newest stored reading of each device that has one, even if the worker has not seen it yet."""
    by_pk = {device.pk: device for device, _ in devices}
    since = [status.reading_ts if status else FIRST for _, status in devices]
    rows = _rows(
        session,
        """
        SELECT r.*, coalesce(e.flags, 0) AS screened
        FROM unnest(%(devices)s::int[], %(since)s::timestamptz[]) AS d (pk, since)
        CROSS JOIN LATERAL (
            SELECT * FROM readings WHERE device = d.pk AND ts >= d.since AND ts >= %(earliest)s
            ORDER BY ts DESC, seq DESC LIMIT 1
        ) r
        LEFT JOIN LATERAL (
            SELECT flags FROM estimates WHERE device = d.pk AND ts = r.ts AND seq = r.seq AND ts >= %(earliest)s LIMIT 1
        ) e ON true
        """,
        {"devices": list(by_pk), "since": since, "earliest": min(since, default=FIRST)},
    )
    joined = _joined(session, list(by_pk.values()), rows)
    return {r.device: _reading(r, by_pk[r.device].cells, by_pk[r.device].calibration, r.screened, joined) for r in rows}


def _joined(session: Session, devices: Sequence[Device], rows: Sequence[Any]) -> Joined:
    shunts = shunts_of(session, devices)
    if not shunts:
        return {}
    rows = [row for row in rows if row.device in shunts]
    device, time_s = np.array([row.device for row in rows], np.int64), np.array([row.ts.timestamp() for row in rows])
    current_a = np.array([row.current_a for row in rows], np.float64)
    lacking = join(driver(session), shunts, device, time_s, current_a)
    return {
        (row.device, *_key(row)): (None if amps != amps else amps, Flag.NO_SHUNT * lacks)
        for row, amps, lacks in zip(rows, current_a.tolist(), lacking.tolist(), strict=True)
    }


def _rows(session: Session, statement: str, values: dict[str, object]) -> list[Any]:
    # Never prepared, since only a plan made for the actual bounds leaves out the chunks that lie beyond them.
    return driver(session).cursor(row_factory=namedtuple_row).execute(statement, values, prepare=False).fetchall()


def _key(row: Any) -> tuple[datetime, int]:
    return row.ts, row.seq


def _bounds(device: Device, query: ReadingQuery | EstimateQuery) -> dict[str, object]:
    start, seq = query.after(tuple[datetime, int]) or (query.start or FIRST, NO_NUMBER - 1)
    return {"device": device.pk, "start": start, "seq": seq, "end": query.end or LAST, "limit": query.limit + 1}


def _screen_flags(session: Session, device: Device, start: datetime, end: datetime) -> dict[tuple[datetime, int], int]:
    rows = _rows(
        session,
        """
        SELECT ts, seq, flags FROM estimates
        WHERE device = %(device)s AND ts BETWEEN %(start)s AND %(end)s AND flags <> 0
        """,
        {"device": device.pk, "start": start, "end": end},
    )
    return {_key(row): row.flags for row in rows}


def _reading(row: Any, cells: int, calibration: Calibration, screened: int, joined: Joined) -> ReadingView:
    current_a, screened = row.current_a, screened & ~int(Flag.NO_SHUNT)
    if joined and (found := joined.get((row.device, *_key(row)))):
        current_a, screened = found[0], screened | found[1]
    elif current_a is not None:
        current_a = calibration.current_a(current_a)
    numbered = row.seq != NO_NUMBER
    has_relays = row.charge_closed is not None or row.discharge_closed is not None
    cells_v = row.cells_mv and [
        mv if mv is None else round(calibration.voltage_v(mv / 1000), DECIMALS) for mv in row.cells_mv
    ]
    return ReadingView(
        ts=row.ts,
        boot=row.boot if numbered else None,
        seq=row.seq if numbered else None,
        cells_v=cells_v,
        pack_v=None if row.pack_v is None else round(calibration.voltage_v(row.pack_v, cells), DECIMALS),
        current_a=None if current_a is None else round(current_a, DECIMALS),
        temps_c=row.temps_centi_c and [t if t is None else t / 100 for t in row.temps_centi_c],
        soc_pct=row.soc_pct,
        relays=RelaysView(charge=row.charge_closed, discharge=row.discharge_closed) if has_relays else None,
        balancing=row.balancing,
        faults=row.faults,
        flags=[str(flag.name).lower() for flag in Flag(row.flags | screened)],
        cell_min_v=None if row.cell_min_v is None else round(calibration.voltage_v(row.cell_min_v), DECIMALS),
        cell_max_v=None if row.cell_max_v is None else round(calibration.voltage_v(row.cell_max_v), DECIMALS),
    )
