"""Runs the publisher on a broker connection of its own, whose last will makes the entities unavailable."""

import logging
import threading
from collections.abc import Callable, Sequence

from paho.mqtt.client import MQTTMessage
from sqlalchemy import Engine, select
from sqlalchemy.orm import Session

from packwatch.server.broker.base import Broker, BrokerError
from packwatch.server.broker.probe import Probe
from packwatch.server.clock import Clock
from packwatch.server.home_assistant.messages import OFFLINE, ONLINE, STATUS_TOPIC
from packwatch.server.home_assistant.models import Announced, home_assistant_choice
from packwatch.server.home_assistant.publisher import Publisher
from packwatch.server.registry.brokers import OtherBroker, find_broker
from packwatch.server.store.database import Lock
from packwatch.server.store.leadership import leading

LOOK_EVERY_S = 10.0
STEP_EVERY_S = 2.0
RETRY_S = 10.0

log = logging.getLogger(__name__)


def publish(
    engine: Engine, broker: Broker, stop: threading.Event, clock: Clock, step_every_s: float = STEP_EVERY_S
) -> None:
    """Returns at once if there is nothing to do or another worker does it; call it again every `LOOK_EVERY_S`."""
    with Session(engine) as session:
        choice = home_assistant_choice(session)
        if not choice.enabled and not session.scalar(select(Announced).limit(1)):
            return
        other = find_broker(session, choice.broker) if choice.broker else None
    with leading(engine, Lock.HOME_ASSISTANT) as still_leading:
        if still_leading():
            try:
                _Connection(engine, broker, other).run(
                    lambda: not stop.is_set() and still_leading(), clock, step_every_s
                )
            except BrokerError as error:
                log.warning("cannot publish for Home Assistant for now: %s", error)
                stop.wait(RETRY_S)


class _Connection:
    """One connection. The next starts from nothing, since the broker may have lost what it retained."""

    def __init__(self, engine: Engine, own: Broker, other: OtherBroker | None = None) -> None:
        self._engine, self._other = engine, other
        self._probe = Probe(other.account() if other else own.account, will=(STATUS_TOPIC, OFFLINE))
        self._publisher = Publisher(engine, self._send)
        self._prefix: str | None = None
        self._shown_online = self._restarted = False

    def run(self, go_on: Callable[[], bool], clock: Clock, step_every_s: float) -> None:
        with self._probe:
            self._probe.client.on_message = lambda _client, _data, message: self._hear(message)
            self._probe.subscribe(STATUS_TOPIC)
            last_status = OFFLINE
            try:
                while go_on() and not self._has_moved():
                    self._listen_for_restarts()
                    if not self._shown_online:
                        self._shown_online = True
                        self._send([(STATUS_TOPIC, ONLINE)])
                    if self._restarted:
                        self._restarted = False
                        self._publisher.announce_again()
                    if not self._publisher.step(clock(), self._other.id if self._other else None):
                        last_status = b""
                        return
                    self._probe.idle(step_every_s)
            finally:
                if self._probe.client.is_connected():
                    self._send([(STATUS_TOPIC, last_status)])

    def _has_moved(self) -> bool:
        """Whether an admin has changed the other broker's address or login."""
        if self._other is None:
            return False
        with Session(self._engine) as session:
            stored = session.get(OtherBroker, self._other.id)
            return stored is not None and stored.settings() != self._other.settings()

    def _listen_for_restarts(self) -> None:
        with Session(self._engine) as session:
            prefix = home_assistant_choice(session).discovery_prefix
        if prefix != self._prefix:
            self._prefix = prefix
            self._probe.subscribe(f"{prefix}/status")

    def _hear(self, message: MQTTMessage) -> None:
        if message.retain:
            return
        if message.topic == STATUS_TOPIC:
            # The last will of a worker that died may come long after we took over.
            self._shown_online = message.payload == ONLINE
        elif message.payload == ONLINE:
            self._restarted = True

    def _send(self, messages: Sequence[tuple[str, bytes]]) -> None:
        sent = [self._probe.client.publish(topic, payload, qos=1, retain=True) for topic, payload in messages]
        if any(message.rc for message in sent):
            raise BrokerError(f"{self._probe.name} closed the connection")
        # Acknowledgements come in order.
        self._probe.wait(lambda: not sent or sent[-1].is_published())
