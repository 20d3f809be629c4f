"""What TimescaleDB adds to the common schema: hypertables and compression."""

import logging

import psycopg
from psycopg import sql

from packwatch.server.store.database import Driver, describe

HYPERTABLES = {"readings": "device", "estimates": "device", "comparisons": "device, method"}  # with their segments
CHUNK_SPAN = "1 day"
COMPRESS_AFTER = "3 days"  # late readings can still be written after that, only more slowly

log = logging.getLogger(__name__)


def installed_version(connection: Driver) -> str | None:
    row = connection.execute("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'").fetchone()
    return str(row[0]) if row else None


def convert(connection: Driver) -> None:
    """Make hypertables where the extension can be had, also of tables that already hold rows."""
    if not (installed_version(connection) or _install(connection)):
        return
    done = {name for (name,) in connection.execute("SELECT hypertable_name FROM timescaledb_information.hypertables")}
    for table in HYPERTABLES:
        if table not in done:
            _make_hypertable(connection, table)


def _install(connection: Driver) -> bool:
    if not connection.execute("SELECT FROM pg_available_extensions WHERE name = 'timescaledb'").rowcount:
        return False
    # Creating the extension on a server that has not preloaded it ends the connection.
    if not connection.execute("SELECT FROM pg_settings WHERE name = 'timescaledb.max_background_workers'").rowcount:
        log.warning("TimescaleDB is not in shared_preload_libraries, so readings stay uncompressed")
        return False
    try:
        with connection.transaction():
            connection.execute("CREATE EXTENSION timescaledb")
    except psycopg.errors.InsufficientPrivilege as error:
        log.warning("TimescaleDB is not used, so readings stay uncompressed: %s", describe(error))
        return False
    return True


def _make_hypertable(connection: Driver, table: str) -> None:
    connection.execute(
        "SELECT create_hypertable(%s::regclass, by_range('ts', %s::interval),"
        " create_default_indexes => false, migrate_data => true)",
        (table, CHUNK_SPAN),
    )
    if connection.execute("SELECT WHERE current_setting('timescaledb.license') = 'apache'").rowcount:
        log.warning("This edition of TimescaleDB cannot compress %s", table)
        return
    connection.execute(
        sql.SQL(
            "ALTER TABLE {} SET (timescaledb.compress, timescaledb.compress_segmentby = {},"
            " timescaledb.compress_orderby = 'ts, seq')"
        ).format(sql.Identifier(table), HYPERTABLES[table])
    )
    connection.execute("SELECT add_compression_policy(%s::regclass, %s::interval)", (table, COMPRESS_AFTER))
