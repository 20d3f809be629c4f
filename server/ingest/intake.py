"""The MQTT side of ingest: collects messages, and acknowledges them only when told that they are stored."""

import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from packwatch.server.broker.base import JOINED, Broker
from packwatch.server.clock import Clock
from packwatch.server.ingest.subscriptions import Filters

MAX_BATCH_MESSAGES = 4000
# A stock Mosquitto sends no more until these are acknowledged, so on a joined broker waiting would gain nothing.
STOCK_IN_FLIGHT_MESSAGES = 20
MAX_BATCH_BYTES = 2 * 1024 * 1024
# Beyond this, reading from the broker pauses, and the backlog waits there.
MAX_WAITING_BYTES = 32 * 1024 * 1024
OVERHEAD_BYTES = 200  # what a message costs in memory besides its payload

log = logging.getLogger(__name__)


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrived_s: float
    retained: bool = False
    redelivered: bool = False
    packet_id: int = 0  # 0 where no acknowledgement is due
    connection: int = 0  # packet ids mean nothing on a later connection


@dataclass
class _Waiting:
    messages: list[Message] = field(default_factory=list)
    size: int = 0


class Intake:
    def __init__(self, broker: Broker, clock: Clock) -> None:
        self.problem: str | None = "not yet connected to the broker"
        self._clock = clock
        self._full_messages = STOCK_IN_FLIGHT_MESSAGES if broker.kind == JOINED else MAX_BATCH_MESSAGES
        self._waiting = _Waiting()
        self._changed = threading.Condition()
        self._closing = False
        self._filters: Filters | None = None
        self._filters_lock = threading.Lock()
        self._connection = 0
        self._connection_lock = threading.Lock()
        self.client = broker.connect("ingest", durable=True)
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = self._on_subscribe
        self.client.on_disconnect = self._on_disconnect
        self.client.on_message = self._on_message

    def start(self) -> None:
        self.client.loop_start()

    def listen(self, filters: Filters) -> None:
        """Subscribe to these, now and after each reconnect."""
        if filters != self._filters:
            self._filters = filters
            self._subscribe()

    def stop_taking(self) -> None:
        """From now on `take` gives only what has already arrived."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()

    def close(self) -> None:
        """What was taken in but not acknowledged comes again at the next start."""
        self.stop_taking()
        self.client.disconnect()
        self.client.loop_stop()

    def take(self, wait_s: float) -> list[Message]:
        """The next batch: what has gathered after `wait_s`, or sooner if that is a full batch."""
        with self._changed:
            self._changed.wait_for(self._batch_is_full, wait_s)
            messages, count, size = self._waiting.messages, 0, 0
            while count < min(len(messages), MAX_BATCH_MESSAGES) and size < MAX_BATCH_BYTES:
                size += len(messages[count].payload) + OVERHEAD_BYTES
                count += 1
            self._waiting = _Waiting(messages[count:], self._waiting.size - size)
            self._changed.notify_all()
        return messages[:count]

    def acknowledge(self, messages: Sequence[Message]) -> None:
        with self._connection_lock:
            for message in messages:
                if message.packet_id and message.connection == self._connection:
                    self.client.ack(message.packet_id, 1)

    def _batch_is_full(self) -> bool:
        return len(self._waiting.messages) >= self._full_messages or self._waiting.size >= MAX_BATCH_BYTES

    def _on_message(self, _client: Client, _userdata: Any, received: MQTTMessage) -> None:
        try:
            topic = received.topic
        except UnicodeDecodeError:
            topic = ""
        packet_id = received.mid if received.qos else 0
        arrived_s = self._clock().timestamp()
        message = Message(
            topic, bytes(received.payload), arrived_s, received.retain, received.dup, packet_id, self._connection
        )
        with self._changed:
            while self._waiting.size >= MAX_WAITING_BYTES and not self._closing:
                self._changed.wait()
            if self._closing:
                return
            self._waiting.messages.append(message)
            self._waiting.size += len(message.payload) + OVERHEAD_BYTES
            if self._batch_is_full():
                self._changed.notify_all()

    def _on_connect(self, _client: Client, _userdata: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self._fail(f"the broker refused the connection: {reason}")
        else:
            self._subscribe()

    def _subscribe(self) -> None:
        with self._filters_lock:
            if (filters := self._filters) and self.client.is_connected():
                if filters.unwanted:
                    self.client.unsubscribe(list(filters.unwanted))
                self.client.subscribe([(topic, 1) for topic in filters.wanted])

    def _on_subscribe(
        self, _client: Client, _userdata: Any, _mid: int, reasons: list[ReasonCode], _properties: Any
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._fail("the broker refused the subscription to the nodes' topics")
        else:
            self.problem = None

    def _on_disconnect(
        self, _client: Client, _userdata: Any, _flags: Any, reason: ReasonCode, _properties: Any
    ) -> None:
        with self._connection_lock:
            self._connection += 1
        if not self._closing and self.problem is None:
            self._fail(f"lost the connection to the broker: {reason}")

    def _fail(self, problem: str) -> None:
        if problem != self.problem:
            log.warning(problem)
        self.problem = problem
