"""How the server is doing: its processes, its load, what it refuses, and its disk."""

import shutil
from datetime import datetime, timedelta

from psycopg.rows import class_row

from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.monitoring.readiness import check_parts
from packwatch.server.schema import Output
from packwatch.server.settings import Settings
from packwatch.server.store import heartbeats, timescale
from packwatch.server.store.database import Driver, driver

RATE_OVER = timedelta(minutes=1)
MOST_LISTED = 10


class Refusals(Output):
    device: str
    name: str
    count: int
    last_at: datetime
    reason: str


class TableSize(Output):
    name: str
    size_bytes: int


class SystemHealth(Output):
    checks: dict[str, str]
    """As in `/readyz`."""
    readings_per_s: float
    """Stored readings dated in the last minute, so without backlogs and imports."""
    worker_lag_s: float
    """How long the oldest work has waited for the worker."""
    waiting_devices: int
    ingest_totals: dict[str, int]
    """Since ingest last started: messages, readings, duplicates, refused, unclaimed, held_back and dropped."""
    refusals: list[Refusals]
    """The most recent causes."""
    database: str
    database_bytes: int
    tables: list[TableSize]
    """The largest, with their indexes."""
    disk_free_bytes: int | None
    """Where the embedded database lies; null for an outside one."""
    disk_bytes: int | None


def system_health(call: Call, settings: Settings) -> SystemHealth:
    call.require(Role.ADMIN)
    connection = driver(call.session)
    beats = heartbeats.alive(connection, call.now)
    ingests = [beat.figures for beat in beats if beat.role == "ingest"]
    [(oldest, waiting)] = connection.execute(
        """
        SELECT min(coalesce(arrived_at, due_at)), count(DISTINCT device)
        FROM work, unnest(devices) AS device WHERE due_at <= %s
        """,
        (call.now,),
    )
    [(version, size_bytes)] = connection.execute(
        "SELECT split_part(current_setting('server_version'), ' ', 1), pg_database_size(current_database())"
    )
    extension = timescale.installed_version(connection)
    embedded = settings.database_url is None and settings.data_dir.exists()
    disk = shutil.disk_usage(settings.data_dir) if embedded else None
    return SystemHealth(
        checks=check_parts(connection, call.now),
        readings_per_s=_recent_readings(connection, call.now) / RATE_OVER.total_seconds(),
        worker_lag_s=max((call.now - (oldest or call.now)).total_seconds(), 0),
        waiting_devices=waiting,
        ingest_totals={
            name: int(sum(figures.get(name, 0) for figures in ingests))
            for name in ("messages", "readings", "duplicates", "refused", "unclaimed", "held_back", "dropped")
        },
        refusals=_refusals(connection),
        database=f"PostgreSQL {version}" + (f" with TimescaleDB {extension}" if extension else ""),
        database_bytes=size_bytes,
        tables=_tables(connection),
        disk_free_bytes=disk.free if disk else None,
        disk_bytes=disk.total if disk else None,
    )


def _recent_readings(connection: Driver, now: datetime) -> int:
    # Device by device, since that is how the readings are indexed.
    [(count,)] = connection.execute(
        """
        SELECT coalesce(sum((SELECT count(*) FROM readings WHERE device = pk AND ts > %s AND ts <= %s)), 0) FROM devices
        """,
        (now - RATE_OVER, now),
        prepare=False,
    )
    return int(count)


def _refusals(connection: Driver) -> list[Refusals]:
    statement = """
        SELECT id AS device, name, count, last_at, reason FROM message_problems JOIN devices ON pk = device
        WHERE refused AND deleted_at IS NULL ORDER BY last_at DESC LIMIT %s
    """
    return connection.cursor(row_factory=class_row(Refusals)).execute(statement, (MOST_LISTED,)).fetchall()


def _tables(connection: Driver) -> list[TableSize]:
    size = "pg_total_relation_size(relid)"
    if timescale.installed_version(connection):
        size = f"coalesce(hypertable_size(relid), {size})"
    statement = f"""
        SELECT relname AS name, {size} AS size_bytes FROM pg_stat_user_tables
        WHERE schemaname = current_schema() ORDER BY size_bytes DESC, name LIMIT %s
    """
    return connection.cursor(row_factory=class_row(TableSize)).execute(statement, (MOST_LISTED,)).fetchall()
