"""Listens to a broker for a few seconds, on a connection of its own."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from paho.mqtt.client import MQTTMessage
from pydantic import Field

from packwatch.server.access.call import Call
from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.parts import account_for
from packwatch.server.broker.probe import Probe
from packwatch.server.errors import Conflict
from packwatch.server.registry.brokers import find_broker
from packwatch.server.schema import Input

MAX_LISTEN_S = 65  # a minute is the slowest common timer
MAX_LISTENERS = 3  # each keeps a thread and a database connection of the web process

_listeners = threading.BoundedSemaphore(MAX_LISTENERS)


class Listening(Input):
    seconds: float = Field(default=10, ge=0.1, le=MAX_LISTEN_S)


Hear = Callable[[str, bytes, bool], None]  # topic, payload, and whether it is a retained copy


def account_of(call: Call, broker_id: str | None, login: str) -> ServerAccount:
    return find_broker(call.session, broker_id).account() if broker_id else account_for(call.broker, login)


def hear_with(probe: Probe, hear: Hear) -> None:
    def on_message(message: MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):  # of the topic
            hear(message.topic, bytes(message.payload), message.retain)

    probe.client.on_message = lambda _client, _data, message: on_message(message)


@contextmanager
def listening(account: ServerAccount, filters: Iterable[str], hear: Hear) -> Iterator[Probe]:
    """For a request that waits for it."""
    if not _listeners.acquire(blocking=False):
        raise Conflict(f"{MAX_LISTENERS} requests are listening to brokers already; try again in a minute")
    try:
        with Probe(account) as probe:
            hear_with(probe, hear)
            for topic in filters:
                if not probe.subscribe(topic):
                    raise BrokerError(f"{probe.name} does not let Packwatch subscribe to {topic}")
            yield probe
    finally:
        _listeners.release()
