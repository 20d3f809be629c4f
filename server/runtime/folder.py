"""The data folder: its secrets, its lock, and the note by which other processes find its server.

Locks are `flock`s, which the kernel releases when their holders die, so a kill leaves nothing to clear up.
"""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from packwatch.server.broker.files import locked, write_private
from packwatch.server.broker.keys import new_key
from packwatch.server.errors import StartError

PRIVATE = 0o700
POLL_S = 0.05


@dataclass(frozen=True)
class Addresses:
    """Where a server's database and broker are. Without `mqtt_url`, the broker is the embedded one."""

    database_url: str = field(repr=False)
    mqtt_url: str | None = field(repr=False)
    host: str
    mqtt_port: int
    mqtt_mode: str = "auto"
    mqtt_ca_file: str | None = None
    certificate_pem: str | None = None  # of the embedded broker, if that uses TLS
    nats_url: str | None = None


@dataclass(frozen=True)
class Holder:
    """The process that has the folder: a server, with addresses once its services are up, or a short command."""

    pid: int
    is_server: bool
    addresses: Addresses | None = None


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        # Each part is private by itself, since the user may name a folder that others have reason to enter.
        self.database = path / "database"
        self.broker = path / "broker"
        self.secrets = path / "secrets"
        self.run = path / "run"
        self._holder_file = self.run / "holder.json"
        with self._explaining_errors():
            path.mkdir(PRIVATE, parents=True, exist_ok=True)
            for part in (self.database, self.broker, self.secrets, self.run):
                part.mkdir(PRIVATE, exist_ok=True)
                part.chmod(PRIVATE)

    def secret(self, name: str) -> str:
        """A random text, made on first use and kept."""
        file = self.secrets / name
        with self._explaining_errors(), locked(self.secrets):
            if not file.exists():
                write_private(file, new_key())
            return file.read_text().strip()

    @contextmanager
    def claim(self, *, is_server: bool) -> Iterator[bool]:
        """Take the folder if nobody has it, and tell whether that worked."""
        lock = try_lock(self.run)
        if lock is None:
            yield False
            return
        try:
            if (owner := self.run.stat().st_uid) != os.geteuid():
                raise StartError(f"the data folder {self.path} belongs to user {owner}; run this as that user")
            self.announce(Holder(os.getpid(), is_server))
            yield True
        finally:
            self._holder_file.unlink(missing_ok=True)
            os.close(lock)

    def announce(self, holder: Holder) -> None:
        with self._explaining_errors():
            write_private(self._holder_file, json.dumps(asdict(holder)))

    def holder(self) -> Holder | None:
        """The last note left. It outlives a killed holder, so it counts only while `claim` fails."""
        try:
            note = json.loads(self._holder_file.read_bytes())
        except FileNotFoundError:
            return None
        return Holder(note["pid"], note["is_server"], note["addresses"] and Addresses(**note["addresses"]))

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise StartError(f"cannot use {self.path} as the data folder: {reason}") from error


def has_been_used(path: Path) -> bool:
    """Whether a database is there, or a server that is starting or has its database elsewhere. Creates nothing."""
    try:
        return (path / "database" / "cluster").exists() or (path / "run" / "holder.json").exists()
    except OSError:
        return True  # opening it will name the cause


def try_lock(path: Path, timeout_s: float = 0.0) -> int | None:
    """A descriptor that holds the lock until it and all inherited copies are closed; None if another holds it."""
    descriptor = os.open(path, os.O_RDONLY)
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                os.close(descriptor)
                return None
            time.sleep(POLL_S)
        else:
            return descriptor
