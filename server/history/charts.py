"""A device's past, thinned to a number of bins that each keep their lowest and highest value."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain

import numpy as np
from sqlalchemy.orm import Session

from packwatch.devices.calibration import Calibrations
from packwatch.devices.reading import Flag
from packwatch.devices.series import Floats, Series
from packwatch.server.access.call import Call
from packwatch.server.clock import from_unix
from packwatch.server.estimation.method import OUTPUTS
from packwatch.server.estimation.rollup import CHANNELS, WIDTHS_S, samples
from packwatch.server.history.schemas import Band, BinnedSpan, Chart, ChartQuery
from packwatch.server.registry.equipment import layout_of
from packwatch.server.registry.events import Timeline
from packwatch.server.registry.models import Device, DeviceStatus, find_device
from packwatch.server.registry.shunts import shunts_of
from packwatch.server.store import columns
from packwatch.server.store.database import Driver, driver

DEFAULT_SPAN = timedelta(days=1)
MAX_RAW_ROWS = 20_000
GAP_STEPS = 4  # a step this many times the usual one is a gap
NEARBY_STEPS = 9  # the usual step is the median of this many, so that a node may change its period
DECIMALS = 4


@dataclass(frozen=True)
class Rows:
    """Readings or rollups alike: a reading is a rollup of one."""

    time_s: Floats
    weight: Floats
    low: Floats  # (rows, CHANNELS)
    high: Floats
    mean: Floats  # (rows, CHANNELS), and then the cells if they are wanted
    width_s: float = 0.0


def chart(call: Call, device_id: str, query: ChartQuery) -> Chart:
    device = find_device(call.session, device_id)
    status = call.session.get(DeviceStatus, device.pk)
    start, end, bin_s = span_of(query, status.reading_ts if status else call.now)
    rows = load(call, device, start, end, bin_s, query.cells)
    bin_s = max(bin_s, rows.width_s)
    bins = binned(rows, bin_s)
    low, high, mean = (as_columns(values) for values in (bins.low, bins.high, bins.mean))
    return Chart(
        start=start,
        end=end,
        bin_s=bin_s,
        time_s=bins.time_s.round(3).tolist(),
        channels={name: Band(low=low[i], high=high[i], mean=mean[i]) for i, name in enumerate(CHANNELS)},
        compared={name: _compared(driver(call.session), device, name, bins, bin_s) for name in device.compare},
        cells_v=mean[len(CHANNELS) : len(CHANNELS) + device.cells] if query.cells else None,
    )


def span_of(query: BinnedSpan, newest: datetime) -> tuple[datetime, datetime, float]:
    """Its start, its end and the width of a bin."""
    end = query.end or max(newest, query.start or newest)
    start = query.start or end - DEFAULT_SPAN
    return start, end, max((end - start).total_seconds() / query.points, 0.001)


def binned(rows: Rows, bin_s: float) -> Rows:
    return _with_gaps(_merge(rows, bin_s), bin_s)


def load(
    call: Call,
    device: Device,
    start: datetime,
    end: datetime,
    bin_s: float,
    cells: bool = False,
    most_raw: int = MAX_RAW_ROWS,
) -> Rows:
    """The coarsest source that is fine enough, or the finest that is small enough and still kept."""
    width_s = max((width for width in WIDTHS_S if width <= bin_s), default=WIDTHS_S[0])
    rollups = _rollups(driver(call.session), device, start, end, width_s, cells)
    if bin_s >= width_s:
        return rollups
    # The buckets at both ends reach beyond the span.
    inside = (np.abs(rollups.time_s - (start + (end - start) / 2).timestamp()) + width_s / 2) * 2 <= (
        end - start
    ).total_seconds()
    expected = rollups.weight[inside].sum()
    if expected > most_raw:
        return rollups
    raw = _raw(call.session, device, start, end)
    return raw if expected <= len(raw.time_s) <= 2 * MAX_RAW_ROWS else rollups


def _rollups(connection: Driver, device: Device, start: datetime, end: datetime, width_s: int, cells: bool) -> Rows:
    rows = connection.execute(
        """
        SELECT date_part('epoch', ts), readings, low, high, mean, CASE WHEN %s THEN cells_v END
        FROM rollups WHERE device = %s AND width_s = %s AND ts > %s AND ts <= %s ORDER BY ts
        """,
        (cells, device.pk, width_s, start - timedelta(seconds=width_s), end),
        binary=True,
    ).fetchall()
    time_s, weight, low, high, mean, cells_v = zip(*rows, strict=True) if rows else [()] * 6
    channels = len(CHANNELS)
    return Rows(
        np.array(time_s, dtype=np.float64) + width_s / 2,
        np.array(weight, dtype=np.float64),
        _table(low, channels),
        _table(high, channels),
        np.hstack((_table(mean, channels), _table(cells_v, device.cells))) if cells else _table(mean, channels),
        width_s,
    )


def _table(rows: Sequence[Sequence[float | None] | None], width: int) -> Floats:
    """Lists cut or padded to one width, with NaN for what is missing."""
    padding = [None] * width
    even = (row if row and len(row) == width else [*(row or ()), *padding][:width] for row in rows)
    return np.array(list(chain.from_iterable(even)), dtype=np.float64).reshape(len(rows), width)


def _raw(session: Session, device: Device, start: datetime, end: datetime) -> Rows:
    connection, shunts = driver(session), shunts_of(session, [device])
    span = (start.timestamp() - columns.MICROSECOND, end.timestamp())
    batch = columns.fetch(
        connection, {device.pk: span}, device.cells, 2 * MAX_RAW_ROWS + 1, {device.pk: layout_of(device)}, shunts
    )
    raw = batch.series
    stored = connection.execute(
        """
        SELECT date_part('epoch', ts), seq, soc_pct, soc_sigma_pct, capacity_ah, capacity_sigma_ah, cc_soc_pct, flags
        FROM estimates WHERE device = %s AND ts BETWEEN %s AND %s ORDER BY ts LIMIT %s
        """,
        (device.pk, start, end, len(raw)),
        binary=True,
        prepare=False,
    )
    by_key = {row[:2]: row[2:] for row in stored}
    not_yet = (np.nan,) * (OUTPUTS + 1) + (0,)
    keys = zip(raw.time_s.tolist(), batch.seq.tolist(), strict=True)
    results = np.array([by_key.get(key, not_yet) for key in keys], dtype=np.float64).reshape(len(raw), OUTPUTS + 2)
    _calibrate(raw, Timeline.load(session, device).calibrations, device.cells, is_joined=bool(shunts))
    flags = results[:, -1].astype(np.int16)
    wild = flags & Flag.WILD > 0
    for measured in (
        raw.current_a,
        raw.pack_v,
        raw.cells_v,
        raw.cell_min_v,
        raw.cell_max_v,
        raw.coldest_c,
        raw.hottest_c,
    ):
        measured[wild] = np.nan
    values = samples(raw, results[:, :OUTPUTS], results[:, OUTPUTS])
    channels = values[:, : len(CHANNELS)]
    return Rows(raw.time_s, np.ones(len(raw)), channels, channels, values)


def _calibrate(series: Series, calibrations: Calibrations, cells: int, *, is_joined: bool) -> None:
    """In place, each row by the settings of its own time."""
    for calibration, rows in calibrations.stretches(series.time_s):
        for extreme_v in (series.cell_min_v, series.cell_max_v):
            extreme_v[rows] = calibration.voltage_v(extreme_v[rows])
        if not is_joined:
            series.current_a[rows] = calibration.current_a(series.current_a[rows])
        series.pack_v[rows] = calibration.voltage_v(series.pack_v[rows], cells)
        series.cells_v[rows] = calibration.voltage_v(series.cells_v[rows])


def _merge(rows: Rows, bin_s: float) -> Rows:
    if not len(rows.time_s):
        return rows
    starts = np.flatnonzero(np.diff(rows.time_s // bin_s, prepend=-np.inf))
    weight = np.add.reduceat(rows.weight, starts)
    known = np.add.reduceat(~np.isnan(rows.mean) * rows.weight[:, None], starts)
    total = np.add.reduceat(np.nan_to_num(rows.mean) * rows.weight[:, None], starts)
    return Rows(
        rows.time_s[0] + np.add.reduceat((rows.time_s - rows.time_s[0]) * rows.weight, starts) / weight,
        weight,
        np.fmin.reduceat(rows.low, starts),
        np.fmax.reduceat(rows.high, starts),
        total / np.where(known > 0, known, np.nan),
    )


def _with_gaps(rows: Rows, bin_s: float) -> Rows:
    """Put an empty bin into each gap, so that no line is drawn across it."""
    steps_s = np.diff(rows.time_s)
    if not len(steps_s):
        return rows
    padded = np.pad(steps_s, NEARBY_STEPS // 2, mode="reflect")
    usual_s = np.median(np.lib.stride_tricks.sliding_window_view(padded, NEARBY_STEPS), axis=1)
    after = np.flatnonzero(steps_s > GAP_STEPS * np.maximum(usual_s, bin_s)) + 1
    time_s = np.insert(rows.time_s, after, rows.time_s[after] - steps_s[after - 1] / 2)
    weight, low, high, mean = (
        np.insert(values, after, np.nan, axis=0) for values in (rows.weight, rows.low, rows.high, rows.mean)
    )
    return Rows(time_s, weight, low, high, mean)


def _compared(connection: Driver, device: Device, method: str, bins: Rows, bin_s: float) -> list[float | None]:
    """The estimate at or just before the time of each bin."""
    if not len(bins.time_s):
        return []
    rows = connection.execute(
        """
        SELECT (
            SELECT soc_pct FROM comparisons
            WHERE device = %(device)s AND method = %(method)s AND ts BETWEEN %(first)s AND %(last)s
                AND ts BETWEEN to_timestamp(time_s - %(bin_s)s) AND to_timestamp(time_s + 0.001)
            ORDER BY ts DESC LIMIT 1
        ) FROM unnest(%(times)s::float8[]) WITH ORDINALITY AS bins (time_s, n) ORDER BY n
        """,
        {
            "device": device.pk,
            "method": method,
            "bin_s": bin_s,
            "times": bins.time_s.tolist(),
            "first": from_unix(bins.time_s.item(0) - bin_s),
            "last": from_unix(bins.time_s.item(-1) + bin_s),
        },
        prepare=False,
    )
    return [soc_pct for (soc_pct,) in rows]


def as_columns(values: Floats) -> list[list[float | None]]:
    return [[None if v != v else v for v in column] for column in values.round(DECIMALS).T.tolist()]
