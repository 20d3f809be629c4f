"""Answers nats-server's auth callout: whether a node may log in, and on which topics.

nats-server ties a session to its client id alone, and ends the older of two connections with one id. So a node is
refused an id that is another device's id, or with which another device is connected.
"""

import asyncio
import logging
import secrets
import threading
import time
from collections.abc import Callable, Collection, Coroutine
from contextlib import AbstractAsyncContextManager, suppress

from nats.aio.msg import Msg

from packwatch.devices.validation import printable
from packwatch.server.broker.base import BrokerError, is_login_name
from packwatch.server.broker.keys import is_key
from packwatch.server.broker.nats.store import Claim, Store
from packwatch.server.broker.nats.system import NATS_ERRORS, SYSTEM_USER, Access, System, describe
from packwatch.server.broker.nats.tokens import Issuer, Question, read_question

SUBJECT, QUEUE = "$SYS.REQ.USER.AUTH", "packwatch"
AT_ONCE = 64
RETRY_S = 0.25
RECONNECT_S = 1.0
# With less time left, the answer would come too late, and only delay the next.
LEAST_TIME_S = 1.0
# The broker puts these in its log.
WRONG_KEY, ID_TAKEN = "wrong login or key", "the client id is another device's"
TELL_AGAIN_S = 600.0

OpenStore = Callable[[asyncio.Event], AbstractAsyncContextManager[Store]]  # which sets the event if it is lost

log = logging.getLogger(__name__)


class Callout:
    """A thread that sleeps until it is asked. Where several processes run one, the broker asks any one of them."""

    def __init__(
        self,
        access: Access,
        open_store: OpenStore,
        account_of: Callable[[str], str],
        server_users: Collection[str] = (),
        beside: Callable[[], Coroutine[None, None, None]] | None = None,
    ) -> None:
        """`server_users` have the server's password, and any topic. `beside` runs with the answering."""
        self.answering = threading.Event()
        self._server_users = server_users
        self._access, self._open_store, self._account_of = access, open_store, account_of
        self._issuer = Issuer(access.password)
        self._told_s: dict[str, float] = {}
        self._problem: str | None = None
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._keep_serving())
        self._beside = self._loop.create_task(beside()) if beside else None
        self._thread = threading.Thread(target=self._run, name="auth callout", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with suppress(RuntimeError):  # it is closed already
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(LEAST_TIME_S)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    async def _keep_serving(self) -> None:
        while True:
            try:
                await self._serve()
            except (*NATS_ERRORS, BrokerError) as error:
                self._fail(error)
            except Exception:  # nobody could log in without this thread
                log.exception("answering the broker's logins failed, and starts again")
            self.answering.clear()
            await asyncio.sleep(RECONNECT_S)

    async def _serve(self) -> None:
        # Newest first: in a storm the oldest would run out of time while being answered, and so would all behind them.
        lost, waiting = asyncio.Event(), asyncio.LifoQueue[tuple[Msg, float]]()

        async def take(message: Msg) -> None:
            waiting.put_nowait((message, time.monotonic()))

        async def keep_answering() -> None:
            while True:
                await self._answer(store, system, *await waiting.get())

        async with self._open_store(lost) as store, self._access.connect(SYSTEM_USER, lost) as client:
            system = System(client, self._access)
            await system.servers()  # one that is cut off would send us only its own clients
            await client.subscribe(SUBJECT, QUEUE, take)
            await client.flush()
            self.answering.set()
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(keep_answering()) for _ in range(AT_ONCE)]
                await lost.wait()
                for task in tasks:
                    task.cancel()

    async def _answer(self, store: Store, system: System, message: Msg, asked_s: float) -> None:
        """While a cluster elects a leader, the node waits rather than being told that its key is wrong."""
        question, patience_s = read_question(message.data)
        while time.monotonic() < asked_s + patience_s - LEAST_TIME_S:
            try:
                await message.respond(await self._decide(store, system, question))
            except (*NATS_ERRORS, BrokerError) as error:
                self._fail(error)
                await asyncio.sleep(RETRY_S)
            else:
                self._problem = None
                return

    async def _decide(self, store: Store, system: System, question: Question) -> bytes:
        name, client_id = question.given.user, question.client.mqtt_id
        is_server = secrets.compare_digest(question.given.key.encode(), self._access.password.encode())
        if is_server and name in self._server_users:
            return self._issuer.admit(question, self._account_of(name), ["#"], ["#"])
        may_ask = question.client.type == "mqtt" and is_login_name(name)
        entries = await store.read({name, *filter(is_login_name, [client_id])}) if may_ask else {}
        if not ((entry := entries.get(name)) and is_key(question.given.key, entry.key_hash)):
            return self._issuer.refuse(question, WRONG_KEY)
        owner = client_id if client_id in entries else await self._claim(store, system, question)
        if owner != name:
            self._tell(name, client_id, owner)
            return self._issuer.refuse(question, ID_TAKEN)
        return self._issuer.admit(question, self._account_of(name), entry.publish, entry.subscribe)

    async def _claim(self, store: Store, system: System, question: Question) -> str:
        """Returns whose the client id is: the asking login's, unless another is connected with it."""
        client_id, ours = question.client.mqtt_id, Claim(question.given.user, question.server.id)
        while True:
            claim, version = await store.claim_of(client_id)
            other = claim if claim and claim.login != ours.login else None
            if other and await system.connections(other.server, user=other.login, mqtt_client=client_id):
                return other.login
            if claim == ours or await store.replace_claim(client_id, ours, version):
                return ours.login

    def _tell(self, name: str, client_id: str, owner: str) -> None:
        if time.monotonic() >= self._told_s.get(name, 0.0):
            self._told_s[name] = time.monotonic() + TELL_AGAIN_S
            log.warning("%s: %s", name, id_taken(client_id, owner))

    def _fail(self, error: Exception) -> None:
        if self._problem is None:
            log.warning("cannot answer the broker's logins for now: %s", describe(error))
        self._problem = describe(error)


def id_taken(client_id: str, owner: str) -> str:
    return (
        f"the node is refused, since its client id {printable(client_id[:100])} belongs to {owner}; "
        "give it one of its own, such as its device id"
    )
