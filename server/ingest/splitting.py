"""Stores a batch in parts where it cannot be stored at once, so that no reading holds up those of other devices.

The readings of a device that are at fault wait in the overflow. There they are split further, down to the single
readings that the database refuses, which are set aside.
"""

import logging
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby

import psycopg

from packwatch.server.ingest import overflow
from packwatch.server.ingest.batch import Batch, Problem
from packwatch.server.ingest.writer import write
from packwatch.server.store import readings
from packwatch.server.store.database import Driver, describe
from packwatch.server.store.readings import Row, device_of, time_of

# On TimescaleDB each day can be a table of its own, which takes time to make and locks to write to.
MAX_DAYS = 16
SET_ASIDE = "set_aside"
# SQLSTATEs and their classes that say nothing about the batch: connection, read-only, deadlock, full disk, too many
# connections, shutdown, and input or output.
OUTAGES = ("08", "25006", "40", "53100", "53300", "57P", "58")

log = logging.getLogger(__name__)


def write_in_parts(connection: Driver, batch: Batch, now: datetime) -> None:
    """Raises only while the database can store nothing, and can then be called again with the same batch."""
    if _attempt(connection, batch, now) is None:
        return
    _require_database(connection, now)
    devices = [list(rows) for _, rows in groupby(sorted(batch.rows, key=device_of), device_of)]
    pieces = [piece for rows in _faulty(connection, devices, batch, now) for piece in _by_days(rows)]
    batch.rows, batch.held = [], [(device_of(piece[0]), overflow.as_message(piece)) for piece in pieces] + batch.held
    if (error := _attempt(connection, batch, now)) is not None:
        log.error("the statuses and remarks of a batch cannot be stored: %s", error)
        with connection.transaction():
            overflow.hold(connection, batch.held)


def write_piece(connection: Driver, batch: Batch, now: datetime) -> None:
    """One device's readings from the overflow, inside the transaction that took them."""
    error = _attempt(connection, batch, now)
    if error is None:
        return
    _require_database(connection, now)
    rows, batch.rows = sorted(batch.rows, key=time_of), []
    if len(rows) > 1:
        pieces = _by_days(rows)
        if len(pieces) == 1:
            pieces = [rows[: len(rows) // 2], rows[len(rows) // 2 :]]
        batch.held = [(device_of(rows[0]), overflow.as_message(piece)) for piece in pieces]
    elif rows:
        overflow.set_aside(connection, device_of(rows[0]), overflow.as_message(rows, overflow.REFUSED_ROW))
    if len(rows) == 1 and not batch.was_set_aside:
        reason = f"the reading of {time_of(rows[0]):%Y-%m-%d %H:%M:%S} UTC is set aside, to be tried each hour: {error}"
        log.error("device number %d: %s", device_of(rows[0]), reason)
        batch.problems[device_of(rows[0]), SET_ASIDE] = Problem(refused=True, reason=reason, count=1)
        batch.set_aside += 1
    if _attempt(connection, batch, now) is not None:
        overflow.hold(connection, batch.held)


def _faulty(connection: Driver, devices: Sequence[list[Row]], batch: Batch, now: datetime) -> list[list[Row]]:
    """Store these devices' rows by halves, and return those of the devices that cannot be stored."""
    faulty: list[list[Row]] = []
    for half in filter(None, (devices[: len(devices) // 2], devices[len(devices) // 2 :])):
        part = Batch(rows=[row for rows in half for row in rows])
        if _attempt(connection, part, now) is None:
            batch.stored, batch.repeated = batch.stored + part.stored, batch.repeated + part.repeated
        else:
            faulty += half if len(half) == 1 else _faulty(connection, half, batch, now)
    return faulty


def _attempt(connection: Driver, batch: Batch, now: datetime) -> str | None:
    """Why the batch cannot be stored as it is, or None once it has been."""
    if len({time_of(row).toordinal() for row in batch.rows}) > MAX_DAYS:
        return "it covers too many days"
    try:
        with connection.transaction():
            stored = write(connection, batch, now)
    except psycopg.Error as error:
        if connection.closed or (error.sqlstate or "").startswith(OUTAGES):
            raise
        return describe(error)
    except (ArithmeticError, TypeError, ValueError) as error:  # a value that the driver cannot encode
        return f"an internal error ({type(error).__name__})"
    batch.stored, batch.repeated = batch.stored + stored, batch.repeated + len(batch.rows) - stored
    return None


def _require_database(connection: Driver, now: datetime) -> None:
    """If not even an empty batch can be stored, as without a privilege, the readings are not at fault."""
    with connection.transaction():
        readings.store(connection, [], now)


def _by_days(rows: Sequence[Row]) -> list[list[Row]]:
    days = groupby(sorted(rows, key=time_of), lambda row: time_of(row).toordinal())
    pieces: list[list[Row]] = []
    for index, (_, its_rows) in enumerate(days):
        if index % MAX_DAYS == 0:
            pieces.append([])
        pieces[-1] += its_rows
    return pieces
