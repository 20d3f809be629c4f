"""A connection that is driven from the caller's thread, never reconnects, and says why it fails."""

import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Self

from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import SERVER_USER, ServerAccount

CONNECT_TIMEOUT_S = 10.0
POLL_S = 0.1
UNUSED_TOPIC = f"bms/{SERVER_USER}/unused"


class Probe:
    """Logged in for the length of a `with` block."""

    def __init__(self, account: ServerAccount, will: tuple[str, bytes] | None = None) -> None:
        """`will` is a topic and a payload, which the broker retains if the connection breaks."""
        addresses = [(account.host, account.port), *account.other_addresses]
        self.name = "the broker at " + ",".join(f"{host}:{port}" for host, port in addresses)
        self._account, self._will = account, will
        self._subscribe_result: ReasonCode | None = None
        self._use("5" if account.protocol == "auto" else account.protocol)

    def __enter__(self) -> Self:
        try:
            try:
                self._log_in()
            except BrokerError as error:
                # A broker without MQTT 5 refuses it or hangs up. One that cannot be reached is not tried again.
                if self._account.protocol != "auto" or error.__cause__:
                    raise
                self.client.disconnect()
                self._use("3.1.1")
                self._log_in()
        except BaseException:
            self.client.disconnect()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()

    def subscribe(self, topic: str) -> bool:
        """Whether the broker granted it."""
        self._subscribe_result = None
        self.client.subscribe(topic)
        self.wait(lambda: self._subscribe_result is not None)
        return self._subscribe_result == 0

    def clear_retained(self, filters: Iterable[str]) -> None:
        heard: list[MQTTMessage] = []
        self.client.on_message = lambda _client, _data, message: heard.append(message)
        for topic in filters:
            self.subscribe(topic)
        self.subscribe(UNUSED_TOPIC)  # its answer comes behind all the retained messages
        for message in [message for message in heard if message.retain]:
            with suppress(ValueError):  # a topic that is not UTF-8
                self.client.publish(message.topic, retain=True)
        self.subscribe(UNUSED_TOPIC)

    def wait(
        self, done: Callable[[], bool], timeout_s: float = CONNECT_TIMEOUT_S, advice: str = "", poll_s: float = POLL_S
    ) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if self.client.loop(poll_s) != MQTTErrorCode.MQTT_ERR_SUCCESS and not done():
                raise BrokerError(f"{self.name} closed the connection{advice}")
            if time.monotonic() > deadline:
                raise BrokerError(f"{self.name} did not answer in {timeout_s:.0f} s{advice}")

    def idle(self, duration_s: float) -> None:
        """Take in messages and keep the connection alive."""
        until_s = time.monotonic() + duration_s
        while (left_s := until_s - time.monotonic()) > 0:
            if self.client.loop(min(left_s, 1.0)) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                raise BrokerError(f"{self.name} closed the connection")

    def _use(self, protocol: str) -> None:
        self.protocol = protocol
        self._login_result: ReasonCode | None = None
        self.client = replace(self._account, protocol=protocol).client("control", durable=False)
        self.client.on_connect = lambda _client, _data, _flags, code, _props: setattr(self, "_login_result", code)
        self.client.on_subscribe = lambda _client, _data, _mid, codes, _props: self._note_subscription(codes)
        if self._will:
            self.client.will_set(*self._will, qos=1, retain=True)

    def _log_in(self) -> None:
        is_added = self._account.is_added
        advice = f"; check the port, and whether it {'uses TLS' if is_added else 'is mqtt:// or mqtts://'}"
        try:
            self.client.reconnect()
        except ssl.SSLCertVerificationError as error:
            where = "its settings" if is_added else "PACKWATCH_MQTT_CA_FILE"
            raise BrokerError(
                f"the certificate of {self.name} is not trusted ({error.verify_message}); use a host name that it "
                f"lists, and name a private authority's certificate in {where}"
            ) from error
        except (OSError, ValueError) as error:
            raise BrokerError(f"cannot reach {self.name}: {error}{advice}") from error
        self.wait(lambda: self._login_result is not None, advice=advice)
        if self._login_result != 0:
            where = "" if is_added else " in PACKWATCH_MQTT_URL"
            raise BrokerError(f"{self.name} refused the login{where}: {self._login_result}")

    def _note_subscription(self, codes: list[ReasonCode]) -> None:
        self._subscribe_result = codes[0]
