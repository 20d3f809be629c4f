"""Moves clients off a server that is cut off from its cluster, which would keep them connected and deliver nothing."""

import asyncio
import logging
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import datetime

from packwatch.server.broker.base import BrokerError, is_login_name
from packwatch.server.broker.nats.system import NATS_ERRORS, SYSTEM_USER, Access, System, open_system

LOOK_EVERY_S = 5.0

log = logging.getLogger(__name__)


class IsolationCheck:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._cut_off: set[str] = set()  # by URL
        self._joined_at: dict[str, datetime] = {}  # by the server's id and clock

    async def keep_looking(self) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            with suppress(*NATS_ERRORS, BrokerError):
                await self._look()

    async def _look(self) -> None:
        """Each server is asked directly, since one that is cut off cannot be reached through the others."""
        joined: list[System] = []
        alone: dict[str, System] = {}
        async with AsyncExitStack() as stack:
            for url in self._access.urls():
                with suppress(*NATS_ERRORS, BrokerError):
                    access = replace(self._access, urls=[url].copy, is_cluster=False)
                    system = await stack.enter_async_context(open_system(access))
                    if len(await system.servers()) > 1:
                        joined.append(system)
                    else:
                        alone[url] = system
            if not joined:
                return  # there is nowhere better to go
            for url in alone.keys() - self._cut_off:
                log.warning("the broker at %s is cut off from its cluster, so its clients are sent to the others", url)
            self._cut_off = set(alone)
            for system in alone.values():
                clients = await system.connections()
                await system.drop([each for each in clients if each.get("authorized_user") != SYSTEM_USER])
            await self._check_returned(joined[0])

    async def _check_returned(self, system: System) -> None:
        """A server that was out of reach may have missed a revocation, so the nodes that it had must log in again."""
        for server in await system.servers():
            _, routes = await system.routes(server)
            joined_at = min((datetime.fromisoformat(route["start"]) for route in routes), default=None)
            if joined_at and joined_at != self._joined_at.get(server):
                older = [
                    each
                    for each in await system.connections(server)
                    if datetime.fromisoformat(each["start"]) < joined_at
                ]
                await system.drop([each for each in older if is_login_name(each.get("authorized_user", ""))])
                self._joined_at[server] = joined_at
