"""The embedded nats-server, whose logins are in a file that commands can change while it is stopped."""

import json
from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import SERVER_USER
from packwatch.server.broker.files import locked, write_private
from packwatch.server.broker.keys import hash_key, parse_hash
from packwatch.server.broker.nats.callout import Callout
from packwatch.server.broker.nats.managed import ManagedNats
from packwatch.server.broker.nats.store import Claim, Entry, Store
from packwatch.server.broker.nats.system import (
    NATS_ERRORS,
    SYSTEM_ACCOUNT,
    SYSTEM_USER,
    Access,
    Connection,
    describe,
    open_system,
    run,
)
from packwatch.server.broker.nats.tokens import Issuer

ACCOUNTS_FILE = "accounts.json"
# nats-server notes here which port it chose for its own protocol.
PORTS_FILES = "*.ports"
REFUSED_FILE = "refused.json"  # by connection, the first topics on which it was not allowed to publish
FLEET_ACCOUNT = "fleet"
CLAIMS_KEPT = 16  # for each login, since some firmware makes up a new client id for each connection


class FileStore:
    """Claims are in memory: they end with the broker's connections."""

    def __init__(self, folder: Path, *, must_be_readable: bool = False) -> None:
        self._file, self._must_be_readable = folder / ACCOUNTS_FILE, must_be_readable
        self._entries: dict[str, Entry] = {}
        self._version: object = None
        self._claims: dict[str, tuple[Claim, int]] = {}
        self._claimed: dict[str, deque[str]] = defaultdict(deque)

    async def read(self, names: Collection[str] | None = None) -> dict[str, Entry]:
        entries = self._current()
        return entries if names is None else {name: entries[name] for name in names if name in entries}

    async def write(self, changes: Mapping[str, Entry | None]) -> None:
        try:
            with locked(self._file.parent):
                entries = {name: entry for name, entry in {**self._current(), **changes}.items() if entry}
                write_private(self._file, msgspec.json.encode(entries).decode())
        except OSError as error:
            raise BrokerError(f"cannot change the embedded broker's logins: {error}") from error

    async def claim_of(self, client_id: str) -> tuple[Claim | None, int]:
        return self._claims.get(client_id, (None, 0))

    async def replace_claim(self, client_id: str, claim: Claim, version: int) -> bool:
        old, present = await self.claim_of(client_id)
        if present != version:
            return False
        if old:
            self._claimed[old.login].remove(client_id)
        self._claims[client_id] = (claim, version + 1)
        (claimed := self._claimed[claim.login]).append(client_id)
        if len(claimed) > CLAIMS_KEPT:
            del self._claims[claimed.popleft()]
        return True

    def _current(self) -> dict[str, Entry]:
        """The database is the record: ingest fills a file again that is lost, or of an earlier release."""
        try:
            status = self._file.stat()
            if (version := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._version:
                self._entries = msgspec.json.decode(self._file.read_bytes(), type=dict[str, Entry])
                self._version = version
        except FileNotFoundError:
            return {}
        except msgspec.DecodeError as error:
            if self._must_be_readable:
                raise BrokerError("they have yet to be restored from the database") from error
            return {}
        return self._entries


@dataclass(frozen=True)
class NatsBroker(ManagedNats):
    title, kind = "the embedded broker", "embedded"

    folder: Path

    def login_settings(self, timeout_s: int) -> dict[str, object]:
        """For its configuration: our own users, and the callout for all others."""
        password = parse_hash(hash_key(self.account.password)).bcrypt
        callout = {
            "issuer": Issuer(self.account.password).public_key,
            "account": SYSTEM_ACCOUNT,
            "auth_users": [SERVER_USER, SYSTEM_USER],
        }
        return {
            "accounts": {
                FLEET_ACCOUNT: {"jetstream": "enabled", "users": [{"user": SERVER_USER, "password": password}]},
                SYSTEM_ACCOUNT: {"users": [{"user": SYSTEM_USER, "password": password}]},
            },
            "system_account": SYSTEM_ACCOUNT,
            "authorization": {"timeout": timeout_s, "auth_callout": callout},
        }

    def answer_logins(self) -> Callout:
        store = FileStore(self.folder, must_be_readable=True)  # so that a node waits, and is not refused
        return Callout(self.access, lambda _lost: nullcontext(store), lambda _login: FLEET_ACCOUNT)

    def drop_unanswered(self) -> None:
        """Nodes that came between the broker's start and the callout's would wait for an answer that never comes."""

        async def drop() -> None:
            async with open_system(self.access) as system:
                nodes = [each for each in await system.connections() if each.get("mqtt_client")]
                nodes = [each for each in nodes if each.get("authorized_user") != SERVER_USER]
                await system.drop([each for each in nodes if each.get("account") != FLEET_ACCOUNT])

        try:
            run(drop())
        except NATS_ERRORS as error:
            raise ConnectionError(describe(error)) from error

    def _open_store(self) -> AbstractAsyncContextManager[Store]:
        return nullcontext(FileStore(self.folder))

    def _refused_topics(self, connections: list[Connection]) -> list[str]:
        try:
            refused = json.loads((self.folder / REFUSED_FILE).read_bytes())
        except (OSError, ValueError):
            refused = {}
        topics = [refused[str(each["cid"])] for each in connections if str(each["cid"]) in refused]
        return topics[-1] if topics else []


def _urls(folder: Path) -> list[str]:
    try:
        return [url for file in folder.glob(PORTS_FILES) for url in json.loads(file.read_bytes())["nats"]]
    except ValueError:  # it is being written
        return []


def access_to(folder: Path, password: str) -> Access:
    return Access(partial(_urls, folder), password)
