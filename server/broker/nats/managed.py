"""Changes logins alike on the embedded nats-server and on a cluster: first in the store, then on the connections."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from packwatch.server.broker.base import BrokerError, Login, is_login_name
from packwatch.server.broker.batching import BatchingClient
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.keys import parse_hash, sort_out_damaged
from packwatch.server.broker.nats.callout import RETRY_S, id_taken
from packwatch.server.broker.nats.store import Entry, Store
from packwatch.server.broker.nats.system import ANY_STATE, NATS_ERRORS, Access, Connection, describe, open_system, run
from packwatch.server.broker.parts import account_for
from packwatch.server.broker.probe import Probe

# How long a broker may take to come back from a restart, or a cluster to elect its leaders.
RESTART_TIMEOUT_S = 15.0
REFUSED_LOGIN = "Authentication Failure"

log = logging.getLogger(__name__)


class LoginState(NamedTuple):
    is_connected: bool
    refused_topics: list[str]
    refusal: str | None = None  # of its last login, if that was for its client id


@dataclass(frozen=True)
class ManagedNats(ABC):
    title: ClassVar[str]
    kind: ClassVar[str]

    account: ServerAccount
    host: str
    port: int
    tls: bool
    access: Access
    running: bool  # without a running server, changes wait in the store for its next start

    @property
    def accounts(self) -> tuple[ServerAccount, ...]:
        return (self.account,)

    def grant(self, logins: Iterable[Login]) -> None:
        logins = list(logins)
        for login in logins:
            parse_hash(login.key_hash)
        self._change({login.device_id: Entry.of(login) for login in logins})

    def revoke(self, device_ids: Iterable[str]) -> None:
        self._change(dict.fromkeys(filter(is_login_name, device_ids)))

    def reconcile(self, logins: Iterable[Login]) -> list[str]:
        usable, damaged = sort_out_damaged(logins)
        self._change({login.device_id: Entry.of(login) for login in usable}, is_all=True)
        return damaged

    def connect(self, name: str, *, durable: bool) -> BatchingClient:
        return self.account.client(name, durable=durable)

    def state_of(self, login: str) -> LoginState:
        """What the broker remembers of a login's connections, the closed ones too."""
        try:
            return run(self._state_of(login))
        except NATS_ERRORS as error:
            raise BrokerError(f"{self.title} does not answer: {describe(error)}") from error

    @abstractmethod
    def _open_store(self) -> AbstractAsyncContextManager[Store]:
        """For one change."""

    def _refused_topics(self, connections: list[Connection]) -> list[str]:
        return []

    async def _state_of(self, login: str) -> LoginState:
        async with open_system(self.access) as system:
            connections = await system.connections(user=login, state=ANY_STATE)
            last, refusal = max(connections, key=lambda each: each["start"], default={}), None
            if last.get("reason") == REFUSED_LOGIN and (client_id := last.get("mqtt_client")):
                owners = {each["authorized_user"] for each in await system.connections(mqtt_client=client_id)}
                if is_login_name(client_id):
                    async with self._open_store() as store:
                        owners.update(await store.read([client_id]))
                refusal = next((id_taken(client_id, owner) for owner in owners - {login}), None)
        return LoginState(any("stop" not in each for each in connections), self._refused_topics(connections), refusal)

    def _change(self, wanted: Mapping[str, Entry | None], *, is_all: bool = False) -> None:
        before: dict[str, Entry | None] = {}  # of the logins that change, from the first attempt that got so far
        deadline = time.monotonic() + RESTART_TIMEOUT_S
        while True:
            try:
                run(self._apply(wanted, before, is_all))
                break
            except NATS_ERRORS as error:
                if time.monotonic() < deadline:
                    time.sleep(RETRY_S)
                    continue
                # The database will not keep this change, so the broker must not.
                if before and not is_all:
                    with suppress(*NATS_ERRORS, BrokerError):
                        run(self._write(before))
                raise BrokerError(f"{self.title} does not answer: {describe(error)}") from error
        for name, old in before.items():
            kept = new.publish if (new := wanted.get(name)) else ()
            if self.running and old and (lost := set(old.publish) - set(kept)):
                self._clear_retained(name, lost)

    async def _apply(self, wanted: Mapping[str, Entry | None], before: dict[str, Entry | None], is_all: bool) -> None:
        async with self._open_store() as store:
            known = await store.read(None if is_all else wanted)
            changes = {name: wanted.get(name) for name in {*known, *wanted} if known.get(name) != wanted.get(name)}
            for name in changes:
                before.setdefault(name, known.get(name))
            if changes or is_all:
                await store.write(changes)
        # A connection keeps the rights that it logged in with.
        outdated = {name for name, old in before.items() if old} | {name for name, new in wanted.items() if not new}
        if self.running and outdated:
            async with open_system(self.access) as system:
                await system.drop_logins(outdated)

    async def _write(self, changes: Mapping[str, Entry | None]) -> None:
        async with self._open_store() as store:
            await store.write(changes)

    def _clear_retained(self, login: str, filters: Collection[str]) -> None:
        """The next device on these topics must not get what this one has left there."""
        try:
            with Probe(account_for(self, login)) as probe:
                probe.clear_retained(filters)
        except BrokerError as error:
            log.warning("the retained messages of %s stay on the broker: %s", login, error)
