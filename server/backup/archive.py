"""A backup is a zip file: `manifest.json`, and for each table `tables/NAME.copy` in PostgreSQL's text COPY format.

It holds no schema, only the revision that the migrations rebuild it from. So it does not depend on the version of
PostgreSQL or on TimescaleDB, and a later release restores it by migrating onwards from that revision.
"""

from datetime import datetime

import msgspec
from psycopg import sql

from packwatch.devices.errors import PackwatchError
from packwatch.server.store.database import Driver

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
BLOCK_BYTES = 2**20


class BackupError(PackwatchError):
    """A backup cannot be written or restored."""


class Table(msgspec.Struct):
    name: str
    columns: list[str]
    rows: int

    @property
    def member(self) -> str:
        return f"tables/{self.name}.copy"

    @property
    def column_list(self) -> sql.Composed:
        return sql.SQL(", ").join(map(sql.Identifier, self.columns))


class Manifest(msgspec.Struct):
    format_version: int
    packwatch_version: str
    revision: str
    created_at: datetime
    tables: list[Table]  # each after those that it refers to
    sequences: dict[str, int]

    def rows(self, name: str) -> int:
        return sum(table.rows for table in self.tables if table.name == name)


def our_tables(connection: Driver) -> list[Table]:
    """The tables of the current schema that belong to no extension, those with foreign keys last."""
    rows = connection.execute(
        """
        SELECT c.relname, ARRAY(
            SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
            ORDER BY attnum
        )
        FROM pg_class c
        WHERE c.relkind = 'r' AND c.relnamespace = current_schema()::regnamespace
            AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND deptype = 'e')
        ORDER BY EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'f'), c.relname
        """
    )
    return [Table(name, columns, 0) for name, columns in rows]
