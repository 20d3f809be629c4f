"""Ingest and worker processes say here that they work, or why they do not.

What they say is a row, which is written when it changes. When they last said it is the key of an advisory lock, which
costs the disk nothing: a commit every second would wear out an SD card.
"""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from psycopg.rows import class_row
from psycopg.types.json import Jsonb

from packwatch.server.store.database import Driver, Lock

BEAT_EVERY = timedelta(seconds=1)
SILENT_AFTER = timedelta(seconds=30)
# How ingest's problem begins when it is with the database, with ingest itself, or no fault. Others are the broker's.
CANNOT_STORE = "cannot store readings"
BEHIND = "is behind"
STARTING, STANDING_BY = "starting", "standing by while another ingest runs"
SETTING_ASIDE = "setting_aside"  # among ingest's figures: 1 if it has lately set readings aside
LISTENING_SINCE = "listening_since_s"  # among ingest's figures: since when it has been able to take and store readings
PROCESS = "process"  # among all figures: a number that a process keeps through its reconnections
_THIS_PROCESS = secrets.randbits(32)
_KEYS = 2**32  # a lock's key is given as a signed number, and shown as an unsigned one

SAY = """
    INSERT INTO heartbeats VALUES (pg_backend_pid(), %s, %s, %s, %s)
    ON CONFLICT (backend_pid) DO UPDATE
    SET role = excluded.role, at = excluded.at, problem = excluded.problem, figures = excluded.figures
"""
# Nothing that it says outlives the connection, so a transaction of its own need not wait for the disk.
SAY_ALONE = SAY + "RETURNING set_config('synchronous_commit', 'off', true)"
ALIVE = f"""
    SELECT role, at, problem, figures FROM heartbeats
    WHERE backend_pid IN (
        SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = {Lock.HEARTBEAT} AND objid::int8 > %s
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    )
    ORDER BY role, backend_pid
"""


@dataclass(frozen=True)
class Heartbeat:
    role: str
    at: datetime  # when it last had something new to say
    problem: str | None
    figures: dict[str, float]


class HeartbeatSender:
    """One connection's beats: one in each `BEAT_EVERY`, and one whenever the problem changes."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._at: datetime | None = None
        self._key: int | None = None
        self._said: tuple[str | None, dict[str, float]] | None = None

    def beat(self, connection: Driver, now: datetime, problem: str | None, figures: Mapping[str, float]) -> None:
        if self._at and self._said and abs(now - self._at) < BEAT_EVERY and problem == self._said[0]:
            return
        if (said := (problem, {PROCESS: _THIS_PROCESS, **figures})) != self._said:
            connection.execute(SAY_ALONE if connection.autocommit else SAY, (self._role, now, problem, Jsonb(said[1])))
        key = (int(now.timestamp()) + _KEYS // 2) % _KEYS - _KEYS // 2
        connection.execute(
            "SELECT pg_advisory_lock_shared(%(lock)s, %(new)s::int), pg_advisory_unlock_shared(%(lock)s, %(old)s::int)",
            {"lock": int(Lock.HEARTBEAT), "new": key, "old": self._key},
        )
        self._at, self._key, self._said = now, key, said


def alive(connection: Driver, now: datetime) -> list[Heartbeat]:
    """Of the processes that have lately beaten and are still connected, so that a killed one stops counting at once."""
    since_s = int((now - SILENT_AFTER).timestamp())
    return connection.cursor(row_factory=class_row(Heartbeat)).execute(ALIVE, (since_s,)).fetchall()
