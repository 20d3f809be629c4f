"""Ingest's connections beside its durable session: one to each other broker, and short ones for retained states."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from queue import SimpleQueue

import msgspec
from psycopg import Notify
from psycopg.rows import dict_row

from packwatch.firmware_bridge.formats.base import Request
from packwatch.server.broker.base import MAX_MESSAGE_BYTES, Broker, BrokerError
from packwatch.server.broker.probe import Probe
from packwatch.server.clock import Clock
from packwatch.server.discovery.listening import hear_with
from packwatch.server.ingest.directory import Directory, space_of
from packwatch.server.ingest.message_queue import Message, MessageQueue
from packwatch.server.registry.brokers import COMMAND_CHANNEL, OtherBroker
from packwatch.server.store.database import Driver

LOOK_EVERY = timedelta(seconds=1)
SAVE_EVERY = timedelta(seconds=10)
STEP_S = 0.1
RETRY_S = (1.0, 2.0, 5.0, 10.0)
RETAINED_WITHIN_S = 1.0

SAVE_STATE = """
    INSERT INTO broker_states AS s SELECT id, %s, %s, %s, %s, %s FROM brokers WHERE id = %s FOR KEY SHARE SKIP LOCKED
    ON CONFLICT (broker) DO UPDATE SET
        protocol = excluded.protocol, checked_at = excluded.checked_at,
        last_message_at = coalesce(excluded.last_message_at, s.last_message_at),
        last_error = coalesce(excluded.last_error, s.last_error),
        last_error_at = coalesce(excluded.last_error_at, s.last_error_at)
"""

log = logging.getLogger(__name__)


class Requests:
    """When each message that keeps a source sending is due."""

    def __init__(self) -> None:
        self._sent_s: dict[Request, float] = {}

    def send(self, wanted: tuple[Request, ...], now_s: float, publish: Callable[[str, bytes], object]) -> None:
        for request in wanted:
            if abs(now_s - self._sent_s.get(request, 0.0)) >= request.every_s:
                publish(request.topic, request.payload)
                self._sent_s[request] = now_s

    def start_again(self) -> None:
        self._sent_s = {}


class OtherBrokerClient:
    """One other broker, at QoS 0 in a clean session. It has a thread, since a broker may take long to answer."""

    def __init__(self, broker: OtherBroker, queue: MessageQueue, clock: Clock) -> None:
        self.broker = broker
        self.protocol: str | None = None  # while connected
        self.error: tuple[str, datetime] | None = None
        self.last_message_at: datetime | None = None
        # The filters, the requests, and a number that changes when a decoder needs all values again.
        self.wanted: tuple[frozenset[str], tuple[Request, ...], int] = (frozenset(), (), 0)
        self._space, self._queue, self._clock = space_of(broker.id), queue, clock
        self._commands: SimpleQueue[tuple[str, bytes]] = SimpleQueue()
        self._stop = threading.Event()
        threading.Thread(target=self._run, name=f"broker {broker.id}", daemon=True).start()

    def command(self, topic: str, payload: bytes) -> None:
        if self.protocol:
            self._commands.put((topic, payload))

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        failures = 0
        while not self._stop.is_set():
            try:
                with Probe(self.broker.account()) as probe:
                    self._commands = SimpleQueue()  # none may wait out an outage
                    self.protocol, failures = probe.protocol, 0
                    self._serve(probe)
            except BrokerError as error:
                self._fail(str(error))
            except Exception as error:  # paho raises all sorts on a packet that breaks the protocol
                self._fail(f"the broker's answer could not be read ({type(error).__name__})")
            self.protocol = None
            self._stop.wait(RETRY_S[min(failures, len(RETRY_S) - 1)])
            failures += 1

    def _serve(self, probe: Probe) -> None:
        hear_with(probe, self._hear)
        subscribed, version, requests = frozenset[str](), -1, Requests()
        while not self._stop.is_set():
            filters, wanted_requests, wanted_version = self.wanted
            if wanted_version != version:
                for topic in subscribed - filters:
                    probe.client.unsubscribe(topic)
                for topic in sorted(filters):  # again too, which brings the retained messages
                    if not probe.subscribe(topic):
                        self._fail(f"{probe.name} does not let Packwatch subscribe to {topic}")
                subscribed, version = filters, wanted_version
                requests.start_again()
            requests.send(wanted_requests, self._clock().timestamp(), probe.client.publish)
            while not self._commands.empty():
                probe.client.publish(*self._commands.get())
            probe.idle(STEP_S)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        self.last_message_at = now = self._clock()
        if len(payload) <= MAX_MESSAGE_BYTES and not self._stop.is_set():
            self._queue.put(Message(self._space + topic, payload, now.timestamp(), retained))

    def _fail(self, problem: str) -> None:
        if self.protocol or not self.error or self.error[0] != problem:
            log.warning("broker %s: %s", self.broker.id, problem)
        self.error = (problem, self._clock())


class OtherBrokerClients:
    """Only the ingest that leads has any, so that each message is taken once."""

    def __init__(self, own: Broker, queue: MessageQueue, clock: Clock, publish: Callable[[str, bytes], None]) -> None:
        self._own, self._queue, self._clock, self._publish = own, queue, clock, publish
        self._clients: dict[str, OtherBrokerClient] = {}
        self._saved: dict[str, tuple[object, datetime]] = {}
        self._requests, self._version = Requests(), 0
        self._looked_at: datetime | None = None

    def take_commands(self, connection: Driver) -> None:
        """Call this on each new connection."""
        connection.add_notify_handler(self._on_command)
        connection.execute(f"LISTEN {COMMAND_CHANNEL}")

    def maintain(self, connection: Driver, directory: Directory, *, parts: Sequence[int], is_connected: bool) -> None:
        """`parts` are those of our own broker that this ingest serves. It leads if it has the first."""
        now, leads = self._clock(), 0 in parts
        if self._looked_at and abs(now - self._looked_at) < LOOK_EVERY:
            return
        self._looked_at = now
        rows = connection.cursor(row_factory=dict_row).execute("SELECT * FROM brokers").fetchall() if leads else []
        brokers = {row["id"]: OtherBroker(**row) for row in rows}
        for name, other in list(self._clients.items()):
            if name not in brokers or brokers[name].settings() != other.broker.settings():
                self._clients.pop(name).close()
                self._saved.pop(name, None)
        for name, broker in brokers.items():
            other = self._clients.get(name) or self._clients.setdefault(
                name, OtherBrokerClient(broker, self._queue, self._clock)
            )
            if other.wanted[2] != directory.versions[name]:
                other.wanted = (directory.trees_on(name), directory.requests_on(name), directory.versions[name])
            self._save(connection, other, now)
        if not (leads and is_connected) or self._version != directory.versions[None]:
            self._requests.start_again()
            self._version = directory.versions[None]
        if leads and is_connected:
            self._requests.send(directory.requests_on(None), now.timestamp(), self._publish)
        if trees := directory.take_unseeded():
            for part in parts:
                threading.Thread(target=self._fetch_retained, args=(part, trees), daemon=True).start()

    def close(self) -> None:
        for other in self._clients.values():
            other.close()

    def _save(self, connection: Driver, other: OtherBrokerClient, now: datetime) -> None:
        state, saved = (other.protocol, other.error or (None, None)), self._saved.get(other.broker.id)
        if not saved or saved[0] != state or abs(now - saved[1]) >= SAVE_EVERY:
            connection.execute(SAVE_STATE, (state[0], now, other.last_message_at, *state[1], other.broker.id))
            self._saved[other.broker.id] = (state, now)

    def _on_command(self, notification: Notify) -> None:
        with suppress(msgspec.DecodeError):
            name, topic, payload = msgspec.json.decode(notification.payload, type=tuple[str, str, bytes])
            if other := self._clients.get(name):
                other.command(topic, payload)

    def _fetch_retained(self, part: int, trees: set[str]) -> None:
        """A new decoder on a node that is connected already would otherwise wait for its relays to change."""

        def hear(topic: str, payload: bytes, retained: bool) -> None:
            if retained:
                self._queue.put(Message(topic, payload, self._clock().timestamp(), retained=True))

        try:
            with Probe(self._own.accounts[part]) as probe:
                hear_with(probe, hear)
                for tree in trees:
                    probe.subscribe(tree)
                probe.idle(RETAINED_WITHIN_S)
        except BrokerError as error:
            log.debug("cannot fetch retained states: %s", error)  # they come when ingest's own connection is back
