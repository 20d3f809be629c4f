"""A NATS JetStream cluster that runs with deploy/cluster/nats.conf.

Its MQTT has no shared subscriptions, and a subject mapping could not keep one node's topics together, since prefixes
have any depth. So the callout puts each node into one of `PARTS` accounts, each with replicated queues of its own, and
an ingest takes a whole account as it would the embedded broker.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import SERVER_USER, ServerAccount
from packwatch.server.broker.nats.buckets import BucketStore
from packwatch.server.broker.nats.callout import Callout
from packwatch.server.broker.nats.isolation import IsolationCheck
from packwatch.server.broker.nats.managed import ManagedNats
from packwatch.server.broker.nats.store import Store
from packwatch.server.broker.nats.system import NATS_ERRORS, describe, open_system, run
from packwatch.server.broker.parts import part_of

PARTS = 4
STORE_USER = "_logins"
# The server's own logins go through the callout too, so /readyz fails where no node could get in.
SERVER_USERS = (SERVER_USER, *(f"{SERVER_USER}-{part}" for part in range(1, PARTS)))


@dataclass(frozen=True)
class NatsCluster(ManagedNats):
    title, kind = "the NATS cluster", "nats"

    @property
    def accounts(self) -> tuple[ServerAccount, ...]:
        return tuple(replace(self.account, username=user) for user in SERVER_USERS)

    def answer_logins(self) -> Callout:
        return Callout(
            self.access, self._open_store, _account_of, SERVER_USERS, IsolationCheck(self.access).keep_looking
        )

    def check(self) -> None:
        """Raise unless one of its servers takes our password."""

        async def log_in() -> None:
            async with open_system(self.access):
                pass

        try:
            run(log_in())
        except NATS_ERRORS as error:
            raise BrokerError(
                f"cannot use the NATS cluster ({describe(error)}); check PACKWATCH_NATS_URL, and the password in "
                "PACKWATCH_MQTT_URL"
            ) from error

    def _open_store(self, lost: asyncio.Event | None = None) -> AbstractAsyncContextManager[Store]:
        @asynccontextmanager
        async def opened() -> AsyncIterator[Store]:
            async with self.access.connect(STORE_USER, lost) as client:
                yield BucketStore(client, self.access.request_timeout_s)

        return opened()


def _account_of(login: str) -> str:
    return f"fleet-{SERVER_USERS.index(login) if login in SERVER_USERS else part_of(login, PARTS)}"
