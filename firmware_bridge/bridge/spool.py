"""Readings on disk, from their arrival until their receipt."""

import logging
import secrets
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from packwatch.devices.errors import PackwatchError
from packwatch.devices.reading import Reading

# The exclusive lock keeps a second bridge out. Full syncing keeps a power cut from giving out a number twice.
_SET_UP = """
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    CREATE TABLE IF NOT EXISTS spool (device TEXT, boot INTEGER, next_seq INTEGER, dropped INTEGER, header TEXT);
    CREATE TABLE IF NOT EXISTS waiting (seq INTEGER PRIMARY KEY, reading BLOB, tells_of_dropped INTEGER);
"""

log = logging.getLogger(__name__)


class Spool:
    """`boot` belongs to the file and `seq` counts on across restarts, so the server knows a reading that comes again.

    When it is full, a new reading displaces the oldest, and the first to find room again tells how many were dropped.
    """

    _dropped: int  # and not yet told of

    def __init__(self, path: Path, device_id: str, capacity: int) -> None:
        self._path, self._capacity = path, capacity
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path, timeout=0)
        except (OSError, sqlite3.Error) as error:
            raise PackwatchError(f"cannot open the buffer {path}: {error}") from None
        try:
            self._load(device_id)
        except PackwatchError:
            self.close()
            raise

    def __len__(self) -> int:
        return self._count

    def close(self) -> None:
        self._database.close()

    def add(self, readings: Sequence[Reading]) -> None:
        with self._transaction() as database:
            for reading in readings:
                told = 0
                if self._count >= self._capacity:
                    self._make_room(database)
                elif self._dropped:
                    told, self._dropped = self._dropped, 0
                    log.warning("%d readings were dropped while the buffer was full", told)
                    faults = [f"buffer full: {told} readings dropped", *(reading.faults or ())]
                    reading = msgspec.structs.replace(reading, faults=faults)
                encoded = msgspec.json.encode(msgspec.structs.replace(reading, boot=self.boot, seq=self._next_seq))
                database.execute("INSERT INTO waiting VALUES (?, ?, ?)", (self._next_seq, encoded, told))
                self._next_seq += 1
                self._count += 1
            database.execute("UPDATE spool SET next_seq = ?, dropped = ?", (self._next_seq, self._dropped))

    def after(self, seq: int, limit: int) -> dict[int, Reading]:
        """The oldest readings with a higher number, by their numbers."""
        with self._transaction() as database:
            rows = database.execute("SELECT seq, reading FROM waiting WHERE seq > ? ORDER BY seq LIMIT ?", (seq, limit))
            return {number: msgspec.json.decode(encoded, type=Reading) for number, encoded in rows}

    def confirm(self, seqs: Collection[int]) -> None:
        with self._transaction() as database:
            self._count -= database.executemany("DELETE FROM waiting WHERE seq = ?", [(seq,) for seq in seqs]).rowcount

    def remember_header(self, header: str | None) -> None:
        """A board may print its header only when it starts, and go on running while the bridge restarts."""
        with self._transaction() as database:
            database.execute("UPDATE spool SET header = ?", (header,))
        self.header = header

    def _load(self, device_id: str) -> None:
        with self._transaction() as database:
            database.executescript(_SET_UP)
            database.execute(
                "INSERT INTO spool SELECT ?, ?, 0, 0, NULL WHERE NOT EXISTS (SELECT * FROM spool)",
                (device_id, secrets.randbits(53)),
            )
            owner, boot, next_seq, dropped, self.header = database.execute("SELECT * FROM spool").fetchone()
            self._count = int(database.execute("SELECT count(*) FROM waiting").fetchone()[0])
        self.boot, self._next_seq, self._dropped = int(boot), int(next_seq), int(dropped)
        if owner != device_id:
            raise PackwatchError(f"the buffer {self._path} belongs to {owner!r}; give another --buffer")

    def _make_room(self, database: sqlite3.Connection) -> None:
        if not self._dropped:
            log.warning("the buffer is full at %d readings; the oldest are being dropped", self._count)
        seq, told = database.execute("SELECT seq, tells_of_dropped FROM waiting ORDER BY seq LIMIT 1").fetchone()
        database.execute("DELETE FROM waiting WHERE seq = ?", (seq,))
        self._dropped += 1 + told
        self._count -= 1

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            cause = "another bridge is using it" if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else error
            raise PackwatchError(f"cannot use the buffer {self._path}: {cause}") from None
