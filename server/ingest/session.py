"""One durable session on the broker. It acknowledges messages only when told that they are stored."""

import itertools
import logging
import socket
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, topic_matches_sub
from paho.mqtt.reasoncodes import ReasonCode

from packwatch.server.broker.batching import Received
from packwatch.server.broker.client import ServerAccount
from packwatch.server.clock import Clock
from packwatch.server.ingest.message_queue import Message, MessageQueue
from packwatch.server.ingest.round_trip import TOPIC as ROUND_TRIP
from packwatch.server.ingest.subscriptions import Filters
from packwatch.server.store.heartbeats import STARTING

log = logging.getLogger(__name__)
_connections = itertools.count(1)


class BrokerSession:
    def __init__(self, account: ServerAccount, session: str, queue: MessageQueue, clock: Clock) -> None:
        self.problem: str | None = f"{STARTING}: not yet connected to the broker"
        self._active_s = clock().timestamp()  # when it last connected, changed its filters or got a message
        self._queue, self._clock = queue, clock
        self._filters: Filters | None = None
        self._filters_lock = threading.Lock()
        self._optional: set[int | None] = set()  # the packet ids of subscriptions that a user's broker may refuse
        self._connection = next(_connections)
        self._connection_lock = threading.Lock()
        self._skipping = self._closing = self._leaving = False
        self._last_taken = self._last_acknowledged = 0  # packet ids
        self.client = account.client(session, durable=True)
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = self._on_subscribe
        self.client.on_disconnect = self._on_disconnect
        self.client.on_messages(self._on_messages)
        self.client.loop_start()

    def listen(self, filters: Filters) -> None:
        """Subscribe to these, now and after each reconnect."""
        if filters != self._filters:
            self._filters = filters
            self._subscribe()

    def acknowledge(self, messages: Iterable[Message]) -> None:
        """Those that came by another session or an earlier connection are passed over, and will come again."""
        with self._connection_lock:
            connection = self._connection
            if packet_ids := [m.packet_id for m in messages if m.packet_id and m.connection == connection]:
                self.client.ack_all(packet_ids)
                self._last_acknowledged = packet_ids[-1]
        # Mosquitto sends what was skipped again only on a new connection.
        if self._skipping and self._queue.is_empty and isinstance(connected := self.client.socket(), socket.socket):
            with suppress(OSError):
                connected.shutdown(socket.SHUT_RD)

    def take_no_more(self) -> None:
        """QoS 1 messages are left for whoever resumes the session. Others would be lost, and are still taken."""
        self._leaving = True

    @property
    def is_settled(self) -> bool:
        """Whether all that it has taken is acknowledged."""
        return self._last_taken == self._last_acknowledged

    def is_done(self, quiet_since_s: float) -> bool:
        """Whether it is subscribed to nothing, and the broker has had nothing more for it since then."""
        leaving = self._filters is not None and not self._filters.wanted
        return leaving and not (self.problem or self._skipping) and self._active_s < quiet_since_s

    def close(self) -> None:
        """What was taken in but not acknowledged comes again to whoever resumes the session."""
        self._closing = True
        self.client.disconnect()
        self.client.loop_stop()

    def _on_messages(self, received: list[Received]) -> None:
        self._active_s = arrived_s = self._clock().timestamp()
        if self._skipping or self._leaving:  # acknowledgements must keep their order
            received = [each for each in received if not each[-1]]
        messages = [
            Message(topic.decode(errors="replace"), payload, arrived_s, retained, again, packet_id, self._connection)
            for topic, payload, retained, again, packet_id in received
        ]
        last_id = next((message.packet_id for message in reversed(messages) if message.packet_id), 0)
        if not messages or self._queue.put(*messages):
            self._last_taken = last_id or self._last_taken
        elif last_id and not self._queue.closed:
            self._skipping = True

    def _on_connect(self, _client: Client, _userdata: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self._fail(f"the broker refused the connection: {reason}")
        else:
            self._subscribe()

    def _subscribe(self) -> None:
        with self._filters_lock:
            if (filters := self._filters) and self.client.is_connected():
                self._active_s = self._clock().timestamp()
                # In this order a message may come twice during the change, but cannot be missed.
                if filters.wanted and not any(topic_matches_sub(topic, ROUND_TRIP) for topic in filters.wanted):
                    self._optional.add(self.client.subscribe(ROUND_TRIP, 1)[1])
                else:
                    self.client.unsubscribe(ROUND_TRIP)
                if filters.wanted:
                    self.client.subscribe([(topic, 1) for topic in filters.wanted])
                else:
                    self.problem = None
                if filters.unwanted:
                    self.client.unsubscribe(list(filters.unwanted))

    def _on_subscribe(
        self, _client: Client, _userdata: Any, packet_id: int, reasons: list[ReasonCode], _properties: Any
    ) -> None:
        with self._filters_lock:
            if packet_id in self._optional:
                self._optional.remove(packet_id)
                return
        if any(reason.is_failure for reason in reasons):
            self._fail("the broker refused the subscription to the nodes' topics")
        else:
            self.problem = None

    def _on_disconnect(
        self, _client: Client, _userdata: Any, _flags: Any, reason: ReasonCode, _properties: Any
    ) -> None:
        with self._connection_lock:
            self._connection, self._skipping = next(_connections), False
            self._last_taken = self._last_acknowledged = 0
        if not self._closing and self.problem is None:
            self._fail(f"lost the connection to the broker: {reason}")

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            log.warning(problem)
        self.problem = problem
