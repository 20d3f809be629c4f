"""Mends what a step of a clock has left misdated."""

from collections.abc import Collection
from datetime import datetime, timedelta

from packwatch.devices.reading import Flag
from packwatch.devices.validation import MAX_AHEAD_S
from packwatch.server.clock import JITTER_S, from_unix
from packwatch.server.store.database import Driver
from packwatch.server.store.readings import COLUMNS, NAMES
from packwatch.server.store.work import SHARDS

LEAST_STEP_S = 5.0  # the clocks of ingest's and the worker's machines may differ by this much
APART_S = 0.001

# For each table, the times from which something is waited for, and the deadlines that go with the first of them.
TIMERS = (
    ("device_status", "seen_at", ("live_at",), "true"),
    ("announcements", "at", (), "true"),
    ("commands", "created_at", ("expires_at", "sent_at"), "ended_at IS NULL"),
)


class StepFinder:
    """Holds the server's clock against a steady one. Without that, it finds only the steps back."""

    def __init__(self) -> None:
        self._last: tuple[datetime, float | None] | None = None

    def step_s(self, now: datetime, steady_s: float | None) -> float:
        last, self._last = self._last, (now, steady_s)
        if last is None:
            return 0.0
        passed_s = (now - last[0]).total_seconds()
        step_s = min(passed_s, 0.0) if steady_s is None or last[1] is None else passed_s - (steady_s - last[1])
        return step_s if abs(step_s) >= LEAST_STEP_S else 0.0


def step_while_stopped_s(connection: Driver, shards: Collection[int], now: datetime) -> float:
    """A machine without a clock of its own starts with an old time."""
    ((newest,),) = connection.execute(
        "SELECT max(seen_at) FROM device_status WHERE device %% %s = ANY(%s)", (SHARDS, list(shards))
    )
    step_s = (now - newest).total_seconds() if newest else 0.0
    return step_s if step_s <= -LEAST_STEP_S else 0.0


def move_timers(connection: Driver, shards: Collection[int], step_s: float, now: datetime) -> None:
    """Take the times from before the step along, so that no wait gets longer or shorter."""
    values = {
        "step": timedelta(seconds=step_s),
        "now": now,
        "shards": list(shards),
        "jitter": timedelta(seconds=JITTER_S),
    }
    mine = f"device %% {SHARDS} = ANY(%(shards)s)"
    earlier = "> %(now)s + %(jitter)s" if step_s < 0 else "<= %(now)s - %(step)s + %(jitter)s"
    for table, since, deadlines, running in TIMERS:
        moves = ", ".join(f"{name} = {name} + %(step)s" for name in (since, *deadlines))
        connection.execute(f"UPDATE {table} SET {moves} WHERE {mine} AND {running} AND {since} {earlier}", values)
    connection.execute(
        f"""
        UPDATE commands SET override_until = override_until + %(step)s
        WHERE {mine} AND override_until > %(now)s - %(step)s
        """,
        values,
    )
    if step_s < 0:
        connection.execute(f"UPDATE commands SET ended_at = %(now)s WHERE {mine} AND ended_at > %(now)s", values)
        connection.execute(
            "UPDATE work SET due_at = %(now)s WHERE shard = ANY(%(shards)s) AND due_at > %(now)s", values
        )


def pull_back(connection: Driver, device: int, from_s: float, until_s: float) -> float | None:
    """Move the readings that are dated after a live delivery, yet came before it, into the gap ahead of it.

    Returns where that gap begins, or None if they do not fit and stay as they are.
    """
    values: dict[str, object] = {"device": device, "from": from_unix(from_s), "until": from_unix(until_s)}
    ((first_s, last_s, gap_from_s),) = connection.execute(
        """
        SELECT date_part('epoch', min(ts)), date_part('epoch', max(ts)),
            (SELECT date_part('epoch', max(ts)) FROM readings WHERE device = %(device)s AND ts < %(from)s)
        FROM readings WHERE device = %(device)s AND ts > %(until)s
        """,
        values,
        prepare=False,
    )
    if first_s is None:
        return None
    span_s = last_s - first_s
    room_s = from_s - gap_from_s if gap_from_s else span_s + 2
    if span_s > room_s + MAX_AHEAD_S or room_s < APART_S:
        return None
    margin_s = max((room_s - span_s) / 2, min(room_s / 4, 0.5))
    scale = min((room_s - 2 * margin_s) / span_s, 1.0) if span_s else 1.0
    start_s = from_s - min(margin_s, 1.0) - span_s * scale
    moved = {"ts": "%(start)s + (ts - %(first)s) * %(scale)s", "flags": f"flags | {int(Flag.BAD_TIME)}"}
    values |= {"start": from_unix(start_s), "first": from_unix(first_s), "scale": scale}
    # TimescaleDB cannot update a row into another chunk.
    connection.execute(
        f"""
        WITH ahead AS (DELETE FROM readings WHERE device = %(device)s AND ts > %(until)s RETURNING *)
        INSERT INTO readings ({NAMES}) SELECT {", ".join(moved.get(name, name) for name in COLUMNS)} FROM ahead
        """,
        values,
        prepare=False,
    )
    for table in ("estimates", "comparisons", "rollups"):
        connection.execute(f"DELETE FROM {table} WHERE device = %(device)s AND ts > %(until)s", values, prepare=False)
    connection.execute("DELETE FROM energy_days WHERE device = %(device)s AND day >= %(until)s::date", values)
    connection.execute(
        """
        UPDATE alarms SET raised_at = least(raised_at, %(from)s),
            cleared_at = CASE WHEN cleared_at > %(from)s THEN %(from)s ELSE cleared_at END
        WHERE device = %(device)s AND greatest(raised_at, cleared_at) > %(until)s
        """,
        values,
    )
    return float(start_s - APART_S)
