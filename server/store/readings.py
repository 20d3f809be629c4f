"""Writes readings, each exactly once."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from operator import itemgetter
from typing import Any

from psycopg.types.string import BytesBinaryDumper

from packwatch.devices.reading import Flag, Reading
from packwatch.server.clock import from_unix
from packwatch.server.store import arrays, staging, timescale
from packwatch.server.store.database import Driver, Lock
from packwatch.server.store.notify import Channel
from packwatch.server.store.work import SHARDS

NO_NUMBER = -1
OUR_TIME = int(Flag.NO_TIME | Flag.BAD_TIME)

# With the type that psycopg is to write each as. The two long arrays are encoded already.
COLUMNS = {
    "ts": "timestamptz",
    "boot": "int8",
    "seq": "int8",
    "device": "int4",
    "pack_v": "float4",
    "current_a": "float4",
    "soc_pct": "float4",
    "flags": "int2",
    "charge_closed": "bool",
    "discharge_closed": "bool",
    "cells_mv": "bytea",
    "temps_centi_c": "bytea",
    "balancing": "int2[]",
    "faults": "text[]",
    "cell_min_v": "float4",
    "cell_max_v": "float4",
}
NAMES = ", ".join(COLUMNS)
Row = tuple[Any, ...]  # the COLUMNS, then whether the broker marked its message as sent before
time_of: Callable[[Row], datetime] = itemgetter(list(COLUMNS).index("ts"))
device_of: Callable[[Row], int] = itemgetter(list(COLUMNS).index("device"))
number_of: Callable[[Row], tuple[int, int]] = itemgetter(*map(list(COLUMNS).index, ("boot", "seq")))
_millivolts, _centidegrees = arrays.Encoder(1000).encode, arrays.Encoder(100).encode

# A reading with neither a time nor a number is known only by its values.
DROP_REDELIVERED = f"""
    DELETE FROM incoming i
    WHERE redelivered AND seq = {NO_NUMBER} AND flags & {OUR_TIME} <> 0 AND EXISTS (
        SELECT FROM readings r
        WHERE r.device = i.device AND r.ts > %s AND r.flags = i.flags
          AND (r.cells_mv, r.pack_v, r.current_a, r.temps_centi_c, r.soc_pct, r.charge_closed, r.discharge_closed)
              IS NOT DISTINCT FROM
              (i.cells_mv, i.pack_v, i.current_a, i.temps_centi_c, i.soc_pct, i.charge_closed, i.discharge_closed)
          AND (r.cell_min_v, r.cell_max_v) IS NOT DISTINCT FROM (i.cell_min_v, i.cell_max_v)
    )
"""

# A file has no numbers, so its row is a repeat of whatever reading has that time.
DROP_KNOWN_TIMES = """
    DELETE FROM incoming i USING readings r
    WHERE r.device = i.device AND r.ts = i.ts AND r.device = %(device)s AND r.ts BETWEEN %(first)s AND %(last)s
"""

# Only the primary key is safe against a second ingest, and it cannot tell these readings when they come again.
LOCK_CLOCKLESS = f"""
    SELECT pg_advisory_xact_lock({Lock.READING_NUMBERS}, shard)
    FROM (
        SELECT DISTINCT device % {SHARDS} AS shard FROM incoming
        WHERE seq <> {NO_NUMBER} AND flags & {OUR_TIME} <> 0 ORDER BY 1
    ) shards
"""

# `reused`: a known number on a reading that is dated well after all that its boot has sent. That is no repeat,
# but a node whose counters started again, for instance after new firmware.
STORE = f"""
    WITH checked AS (
        SELECT DISTINCT ON (i.device, i.boot, i.seq, CASE WHEN i.seq = {NO_NUMBER} THEN i.ts END)
            i.*,
            coalesce(n.seqs @> i.seq, false) AS known,
            coalesce(n.seqs @> i.seq AND i.flags & {OUR_TIME} = 0 AND i.ts > n.last_ts + interval '1 minute', false)
                AS reused
        FROM incoming i
        LEFT JOIN LATERAL (
            SELECT seqs, last_ts FROM reading_numbers WHERE device = i.device AND boot = i.boot OFFSET 0
        ) n ON true
        ORDER BY i.device, i.boot, i.seq, CASE WHEN i.seq = {NO_NUMBER} THEN i.ts END, i.ts
    ),
    stored AS (
        INSERT INTO readings ({NAMES}) SELECT {NAMES} FROM checked WHERE reused OR NOT known
        ON CONFLICT DO NOTHING
        RETURNING device, date_part('epoch', ts) AS ts_s
    ),
    numbered AS (
        INSERT INTO reading_numbers AS n (device, boot, seqs, last_ts)
        SELECT device, boot, range_agg(int8range(seq, seq, '[]')), max(ts)
        FROM checked WHERE seq <> {NO_NUMBER} AND (reused OR NOT known)
        GROUP BY device, boot ORDER BY device, boot
        ON CONFLICT (device, boot) DO UPDATE SET
            seqs = CASE WHEN n.seqs && excluded.seqs AND excluded.last_ts > n.last_ts + interval '1 minute'
                THEN excluded.seqs ELSE n.seqs + excluded.seqs END,
            last_ts = greatest(n.last_ts, excluded.last_ts)
    ),
    spans AS (
        SELECT device, min(ts_s) AS from_s, max(ts_s) AS until_s, count(*) AS count FROM stored GROUP BY device
    ),
    queued AS (
        INSERT INTO work (shard, devices, from_s, until_s, arrived_at, due_at)
        SELECT device %% {SHARDS}, array_agg(device), array_agg(from_s), array_agg(until_s), %(arrived_at)s, %(now)s
        FROM spans GROUP BY 1
    )
    SELECT coalesce(sum(count), 0)::int8, pg_notify('{Channel.WORK}', '') FROM spans
"""


def to_row(device: int, reading: Reading, flags: int, redelivered: bool = False) -> Row:
    """The row for a reading that `devices.validation` has passed, and which so has a time."""
    assert reading.ts is not None
    numbered = reading.boot is not None and reading.seq is not None
    relays, cells_v, temps_c = reading.relays, reading.cells_v, reading.temps_c
    return (
        from_unix(reading.ts),
        reading.boot if numbered else NO_NUMBER,
        reading.seq if numbered else NO_NUMBER,
        device,
        reading.pack_v,
        reading.current_a,
        reading.soc_pct,
        flags,
        relays and relays.charge,
        relays and relays.discharge,
        None if cells_v is None else _millivolts(cells_v),
        None if temps_c is None else _centidegrees(temps_c),
        reading.balancing,
        reading.faults,
        reading.cell_min_v,
        reading.cell_max_v,
        redelivered,
    )


def store(connection: Driver, rows: Sequence[Row], now: datetime, *, live: bool = True) -> int:
    """Add the readings that are new, queue them for the worker, and return their count.

    Call it once per transaction. Rows that are not `live` are one device's, in order, and no sign of life.
    """
    timescale.widen_chunks(connection, map(time_of, rows), now)
    staging.make_empty(connection, "incoming", "LIKE readings, redelivered boolean", len(rows))
    cursor = connection.cursor()
    cursor.adapters.register_dumper(None, BytesBinaryDumper)  # the default for this type is not compiled
    with cursor.copy(f"COPY incoming ({NAMES}, redelivered) FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types([*COLUMNS.values(), "bool"])
        for row in rows:
            copy.write_row(row)
    if any(row[-1] for row in rows):
        # Planned for this time, so that it locks only the newest chunks of a hypertable.
        connection.execute(DROP_REDELIVERED, (now - timedelta(hours=1),), prepare=False)
    if not live:
        connection.execute(
            DROP_KNOWN_TIMES,
            {"device": device_of(rows[0]), "first": time_of(rows[0]), "last": time_of(rows[-1])},
            prepare=False,
        )
    connection.execute(LOCK_CLOCKLESS)
    ((count, _),) = connection.execute(STORE, {"now": now, "arrived_at": now if live else None})
    return int(count)
