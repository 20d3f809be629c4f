"""Restores a backup in one transaction, so that a failure leaves the database as it was."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import msgspec
import psycopg
from psycopg import sql
from sqlalchemy.orm import Session

from packwatch.server.backup.archive import (
    BLOCK_BYTES,
    FORMAT_VERSION,
    MANIFEST,
    BackupError,
    Manifest,
    Table,
    our_tables,
)
from packwatch.server.store import timescale
from packwatch.server.store.database import APPLICATION, Driver, Lock, describe, driver, lock_until_commit
from packwatch.server.store.migrate import knows_revision, upgrade

MAX_MANIFEST_BYTES = 2**20
LOCK_ATTEMPTS = 50


def restore_backup(session: Session, path: Path, on_table: Callable[[str], None], *, replace: bool) -> Manifest:
    """The caller commits. A running server waits meanwhile, and then reads everything afresh."""
    connection = driver(session)
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = _read_manifest(archive, path)
            lock_until_commit(session, Lock.MIGRATION)
            _empty_database(connection, replace)
            upgrade(session, manifest.revision)
            for table in manifest.tables:
                on_table(table.name)
                _restore_table(connection, archive, table)
        for name, value in manifest.sequences.items():
            connection.execute("SELECT setval(quote_ident(%s)::regclass, %s)", (name, value))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError) as error:
        raise BackupError(f"{path} is not a backup, or is damaged: {error}") from None
    except (psycopg.DataError, psycopg.IntegrityError, psycopg.ProgrammingError) as error:
        raise BackupError(f"{path} cannot be restored: {describe(error)}") from None
    except OSError as error:
        raise BackupError(f"cannot read {path}: {error.strerror or error}") from None
    upgrade(session)
    # A command that was under way when the backup was made has had its time.
    connection.execute("UPDATE commands SET state = 'expired', ended_at = expires_at WHERE ended_at IS NULL")
    timescale.convert(connection)
    for table in manifest.tables:
        connection.execute(sql.SQL("ANALYZE {}").format(sql.Identifier(table.name)))
    _disconnect_server(connection)
    return manifest


def _read_manifest(archive: zipfile.ZipFile, path: Path) -> Manifest:
    with archive.open(MANIFEST) as member:
        content = member.read(MAX_MANIFEST_BYTES)
    try:
        version = msgspec.json.decode(content, type=dict[str, object]).get("format_version")
        manifest = msgspec.json.decode(content, type=Manifest) if version == FORMAT_VERSION else None
    except msgspec.DecodeError as error:
        raise BackupError(f"{path} has a damaged manifest: {error}") from None
    if manifest is None or not knows_revision(manifest.revision):
        raise BackupError(f"{path} was made by a newer Packwatch; upgrade this one first")
    return manifest


def _empty_database(connection: Driver, replace: bool) -> None:
    names = sql.SQL(", ").join(sql.Identifier(table.name) for table in our_tables(connection))
    _refuse_if_in_use(connection, replace)
    for attempts_left in reversed(range(LOCK_ATTEMPTS)):
        try:
            with connection.transaction():
                # Giving up before the deadlock detector acts lets the server's transactions finish.
                connection.execute("SET LOCAL lock_timeout = '500ms'")
                connection.execute(sql.SQL("LOCK {}").format(names))
            break
        except (psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected):
            if not attempts_left:
                raise BackupError("the database is too busy; stop the server, and restore then") from None
    connection.execute("RESET lock_timeout")
    _refuse_if_in_use(connection, replace)
    for table in reversed(our_tables(connection)):  # TimescaleDB drops a hypertable only by itself
        connection.execute(sql.SQL("DROP TABLE {}").format(sql.Identifier(table.name)))
    for (name,) in connection.execute(
        "SELECT sequencename FROM pg_sequences WHERE schemaname = current_schema()"
    ).fetchall():
        connection.execute(sql.SQL("DROP SEQUENCE {}").format(sql.Identifier(name)))


def _refuse_if_in_use(connection: Driver, replace: bool) -> None:
    ((devices,),) = connection.execute("SELECT count(*) FROM devices WHERE deleted_at IS NULL")
    if devices and not replace:
        raise BackupError(f"this database has {devices:,} device(s), which would be lost; say --replace to mean that")


def _restore_table(connection: Driver, archive: zipfile.ZipFile, table: Table) -> None:
    cursor = connection.cursor()
    cursor.execute(sql.SQL("DELETE FROM {}").format(sql.Identifier(table.name)))  # what a migration put there
    statement = sql.SQL("COPY {} ({}) FROM STDIN").format(sql.Identifier(table.name), table.column_list)
    with archive.open(table.member) as member, cursor.copy(statement) as copy:
        while block := member.read(BLOCK_BYTES):
            copy.write(block)
    if cursor.rowcount != table.rows:
        raise BackupError(f"the backup is damaged: {table.name} has {cursor.rowcount:,} rows of {table.rows:,}")


def _disconnect_server(connection: Driver) -> None:
    """Ingest and the worker drop what they remember along with a connection."""
    connection.execute("SELECT pg_stat_clear_snapshot()")
    connection.execute(
        """
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = %s AND pid <> pg_backend_pid()
        """,
        (APPLICATION,),
    )
