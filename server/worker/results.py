"""Writes what a pass has computed, in a few statements for all its devices."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from psycopg.types.json import Jsonb

from packwatch.devices.series import Floats
from packwatch.server.clock import from_unix
from packwatch.server.estimation.method import OUTPUTS
from packwatch.server.estimation.rollup import CHANNELS, Bucket, summarise
from packwatch.server.estimation.usage import Day
from packwatch.server.store import arrays, staging
from packwatch.server.store.columns import Batch, copy_into, timestamps
from packwatch.server.store.database import Driver, execute_each, numbers
from packwatch.server.worker.device_cache import CachedDevice
from packwatch.server.worker.tracker import Tracker

Rows = NDArray[np.intp]

ESTIMATED = ("soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah", "cc_soc_pct")
MEASURED = [name for name in CHANNELS if name not in ESTIMATED]
TIMES = ("reading_ts", "seen_at", "live_at", "period_s")
RELAYS = ("charge_closed", "discharge_closed")
STATUS = (*CHANNELS, "soh_pct", *RELAYS)  # the columns of the array that `write_status` takes

NEW_STATUS = f"""
    device int, reading_s float8, seen_s float8, live_s float8, period_s real,
    {", ".join(f"{name} real" for name in STATUS)}
"""
# What a reading leaves out keeps its last value: relays are often reported only when they change. A health
# that is missing beside an estimate is one that is not measured.
WRITE_STATUS = f"""
    INSERT INTO device_status AS s (device, reading_ts, seen_at, live_at, period_s, {", ".join(STATUS)})
    SELECT device, to_timestamp(reading_s), to_timestamp(nullif(seen_s, 'NaN')), to_timestamp(nullif(live_s, 'NaN')),
        nullif(period_s, 'NaN'),
        {", ".join(f"nullif({name}, 'NaN')" + " > 0" * (name in RELAYS) for name in STATUS)}
    FROM new_status
    ON CONFLICT (device) DO UPDATE SET
        {", ".join(f"{name} = excluded.{name}" for name in (*TIMES, *MEASURED))},
        {", ".join(f"{name} = coalesce(excluded.{name}, s.{name})" for name in (*ESTIMATED, *RELAYS))},
        soh_pct = CASE WHEN excluded.soc_pct IS NULL THEN s.soh_pct ELSE excluded.soh_pct END
"""

WRITE_ROLLUPS = """
    INSERT INTO rollups SELECT * FROM new_rollups
    ON CONFLICT (device, width_s, ts) DO UPDATE SET readings = excluded.readings,
        low = excluded.low, high = excluded.high, mean = excluded.mean, cells_v = excluded.cells_v
"""

# For a bucket whose other readings are gone. Its arrays may be shorter, and NaN in them is no value.
_BOTH = "ARRAY(SELECT coalesce({2}, 'NaN') FROM unnest(r.{0}, excluded.{0}) AS v (a, b), {1})"
_KNOWN = "LATERAL (SELECT nullif(a, 'NaN') AS x, nullif(b, 'NaN') AS y) known"
_MEAN = "(x * r.readings + y * excluded.readings) / (r.readings + excluded.readings), x, y"
ADD_TO_ROLLUPS = f"""
    INSERT INTO rollups AS r SELECT * FROM new_rollups
    ON CONFLICT (device, width_s, ts) DO UPDATE SET readings = r.readings + excluded.readings,
        low = {_BOTH.format("low", _KNOWN, "least(x, y)")}, high = {_BOTH.format("high", _KNOWN, "greatest(x, y)")},
        mean = {_BOTH.format("mean", _KNOWN, _MEAN)}, cells_v = {_BOTH.format("cells_v", _KNOWN, _MEAN)}
"""

_DAYS = """
    INSERT INTO energy_days SELECT device, to_timestamp(start_s)::date, in_ah, out_ah, in_wh, out_wh
    FROM unnest(%s::int[], %s::float8[], %s::float8[], %s::float8[], %s::float8[], %s::float8[])
        AS days (device, start_s, in_ah, out_ah, in_wh, out_wh)
"""
ADD_DAYS = f"{_DAYS} ON CONFLICT DO NOTHING"
WRITE_DAYS = f"""{_DAYS}
    ON CONFLICT (device, day) DO UPDATE SET charged_ah = excluded.charged_ah, discharged_ah = excluded.discharged_ah,
        charged_wh = excluded.charged_wh, discharged_wh = excluded.discharged_wh
"""

WRITE_MEASUREMENT = """
    INSERT INTO capacity_measurements VALUES (
        %(device)s, to_timestamp(%(start_s)s), to_timestamp(%(end_s)s), to_timestamp(%(found_s)s), %(start_kind)s,
        %(end_kind)s, %(depth_pct)s, %(charge_ah)s, %(capacity_ah)s, %(sigma_ah)s, %(rated_ah)s,
        nullif(%(temperature_c)s::float8, 'NaN'), nullif(%(current_a)s::float8, 'NaN')
    ) ON CONFLICT DO NOTHING
"""


def clear_estimates(connection: Driver, spans: Mapping[int, tuple[float, float]]) -> None:
    """Make room for recomputed ones. With plain values, TimescaleDB decompresses only this device's rows."""
    with connection.pipeline():
        for device, (from_s, until_s) in spans.items():
            for table in ("estimates", "comparisons"):
                connection.execute(
                    f"DELETE FROM {table} WHERE device = %s AND ts BETWEEN %s AND %s",
                    (device, from_unix(from_s), from_unix(until_s)),
                    prepare=False,
                )


def write_estimates(connection: Driver, batch: Batch, samples: Floats, flags: NDArray[np.int16], rows: Rows) -> None:
    values = {name: samples[rows, CHANNELS.index(name)].astype(np.float32) for name in ESTIMATED}
    copy_into(connection, "estimates", _keys(batch, rows) | values | {"flags": flags[rows]})


def write_comparison(connection: Driver, batch: Batch, method: str, output: Floats, rows: Rows) -> None:
    values = dict(zip(ESTIMATED[:OUTPUTS], output[rows].astype(np.float32).T, strict=True))
    copy_into(connection, "comparisons", _keys(batch, rows) | values | {"method": np.full(len(rows), method.encode())})


def _keys(batch: Batch, rows: Rows) -> dict[str, NDArray[Any]]:
    time_s = batch.series.time_s
    return {"ts": timestamps(time_s[rows]), "seq": batch.seq[rows], "device": batch.device[rows].astype(np.int32)}


def write_status(connection: Driver, devices: Sequence[CachedDevice], values: Floats) -> None:
    staging.make_empty(connection, "new_status", NEW_STATUS, len(devices))
    columns: dict[str, NDArray[Any]] = {
        "device": np.array([cached.setup.pk for cached in devices], np.int32),
        "reading_s": np.array([cached.newest_s for cached in devices]),
        "seen_s": np.array([cached.presence.seen_s for cached in devices]),
        "live_s": np.array([cached.presence.live_s for cached in devices]),
        "period_s": np.array([cached.presence.period_s for cached in devices], np.float32),
    }
    copy_into(connection, "new_status", columns | dict(zip(STATUS, values.astype(np.float32).T, strict=True)))
    connection.execute(WRITE_STATUS)


def write_rollups(connection: Driver, buckets: Sequence[tuple[int, Bucket]], statement: str = WRITE_ROLLUPS) -> None:
    """A whole fleet's buckets close at the same moment, so they go in bulk."""
    if not buckets:
        return
    staging.make_empty(connection, "new_rollups", "LIKE rollups", len(buckets))
    for size in {len(bucket.slots) for _, bucket in buckets}:
        devices, alike = zip(*(pair for pair in buckets if len(pair[1].slots) == size), strict=True)
        summary = summarise(alike)
        columns: dict[str, NDArray[Any]] = {
            "device": np.array(devices, np.int32),
            "width_s": np.array([bucket.width_s for bucket in alike], np.int32),
            "ts": timestamps(summary.pop("start_s")),
            "readings": summary.pop("readings").astype(np.int32),
        }
        copy_into(connection, "new_rollups", columns | {name: arrays.reals(rows) for name, rows in summary.items()})
    connection.execute(statement)


def write_days(connection: Driver, days: Sequence[tuple[int, Day]], statement: str = WRITE_DAYS) -> None:
    """A whole fleet's days close at the same moment, too."""
    if days:
        rows = [(device, *msgspec.structs.astuple(day)) for device, day in days]
        connection.execute(statement, [numbers(column) for column in zip(*rows, strict=True)])


def clear_measurements(connection: Driver, from_s: Mapping[int, float]) -> None:
    """Remove those that a replay from each device's time on will find again, if they still hold."""
    connection.execute(
        """
        DELETE FROM capacity_measurements USING unnest(%s::int[], %s::float8[]) AS replay (pk, from_s)
        WHERE device = pk AND found_at >= to_timestamp(from_s)
        """,
        (numbers(from_s), numbers(from_s.values())),
    )


def write_measurements(connection: Driver, trackers: Mapping[int, Tracker]) -> None:
    rows = []
    for device, tracker in trackers.items():
        for measurement, rated_ah in tracker.measured:
            found = {"device": device, "found_s": tracker.cursor_s, "rated_ah": rated_ah}
            rows.append(msgspec.structs.asdict(measurement) | found)
        tracker.measured.clear()
    if rows:
        execute_each(connection, WRITE_MEASUREMENT, rows)


def write_reports(connection: Driver, reports: Sequence[tuple[int, float, dict[str, Any]]]) -> None:
    execute_each(
        connection,
        """
        INSERT INTO device_reports VALUES (%s, to_timestamp(%s), %s, NULL)
        ON CONFLICT (device) DO UPDATE SET reading_ts = excluded.reading_ts, report = excluded.report, error = NULL
        """,
        [(device, time_s, Jsonb(report, msgspec.json.encode)) for device, time_s, report in reports],
    )


def write_errors(connection: Driver, errors: Mapping[int, str]) -> None:
    execute_each(
        connection,
        """
        INSERT INTO device_reports (device, error) VALUES (%s, %s)
        ON CONFLICT (device) DO UPDATE SET error = excluded.error
        """,
        list(errors.items()),
    )


def stale_reports(connection: Driver, shards: Sequence[int], shard_count: int) -> dict[int, float]:
    """The devices whose report a stopped worker still owed, with the time of their newest reading."""
    rows = connection.execute(
        """
        SELECT s.device, date_part('epoch', s.reading_ts) FROM device_status s LEFT JOIN device_reports r USING (device)
        WHERE s.device %% %s = ANY(%s) AND r.reading_ts IS DISTINCT FROM s.reading_ts
        """,
        (shard_count, list(shards)),
    )
    return dict(rows.fetchall())
