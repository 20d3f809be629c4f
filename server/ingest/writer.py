"""Stores what a batch of messages held, in one transaction."""

from datetime import datetime

from packwatch.devices.validation import MAX_NUMBER
from packwatch.firmware_bridge.formats.decoder import NO_READING, UNRECOGNISED
from packwatch.server.ingest import overflow
from packwatch.server.ingest.batch import Batch
from packwatch.server.store import readings
from packwatch.server.store.database import Driver, execute_each


def write(connection: Driver, batch: Batch, now: datetime) -> int:
    """Return how many readings were new."""
    stored = readings.store(connection, batch.rows, now) if batch.rows else 0
    overflow.hold(connection, batch.held)
    # In key order, so that two ingests cannot deadlock.
    execute_each(
        connection,
        """
        INSERT INTO announcements AS a VALUES (%s, %s, %s)
        ON CONFLICT (device) DO UPDATE SET online = excluded.online, at = excluded.at
        WHERE a.at <= excluded.at OR a.at > excluded.at + interval '5 seconds'  -- the clock has stepped back
        """,
        [
            # A reading after the last will shows that the node is back.
            (device, online or batch.last_heard_s.get(device, 0.0) > at_s, now)
            for device, (online, at_s) in sorted(batch.announcements.items())
        ],
    )
    execute_each(
        connection,
        """
        INSERT INTO message_problems AS p VALUES (%s, %s, %s, %s, %s, %s)
        ON CONFLICT (device, code) DO UPDATE
        SET count = p.count + excluded.count, last_at = excluded.last_at, reason = excluded.reason
        """,
        [
            (*key, problem.refused, problem.count, now, problem.reason)
            for key, problem in sorted(batch.problems.items())
        ],
    )
    execute_each(
        connection,
        """
        INSERT INTO reading_numbers AS n VALUES (%s, %s, int8multirange(int8range(%s, %s)), %s)
        ON CONFLICT (device, boot) DO UPDATE
        SET seqs = n.seqs + excluded.seqs, last_ts = greatest(n.last_ts, excluded.last_ts)
        """,
        [
            (device, boot, seq, seq + 1, now)
            for device, boot, seq in sorted(batch.refused_numbers)
            if 0 <= boot <= MAX_NUMBER and 0 <= seq <= MAX_NUMBER
        ],
    )
    if batch.skews_s:
        execute_each(
            connection,
            "INSERT INTO node_clocks VALUES (%s, %s) ON CONFLICT (device) DO UPDATE SET skew_s = excluded.skew_s",
            sorted(batch.skews_s.items()),
        )
    if batch.recognised:
        connection.execute(
            "DELETE FROM message_problems WHERE code = ANY(%s) AND device = ANY(%s)",
            ([UNRECOGNISED, NO_READING], batch.recognised),
        )
    execute_each(
        connection,
        """
        INSERT INTO format_hints SELECT pk, %s FROM devices WHERE pk = %s
        ON CONFLICT (device) DO UPDATE SET hint = excluded.hint
        """,
        [(hint, device) for device, hint in sorted(batch.hints.items())],
    )
    return stored
