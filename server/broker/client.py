"""The server's own MQTT connections."""

import hmac
import secrets
from dataclasses import dataclass, field

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from packwatch.server.broker.base import IN_FLIGHT_MESSAGES, SERVER_USER

KEEPALIVE_S = 30
MAX_RECONNECT_DELAY_S = 5


@dataclass(frozen=True)
class ServerAccount:
    host: str
    port: int
    username: str
    password: str = field(repr=False)

    def client(self, name: str, *, durable: bool) -> Client:
        # Whoever knows a session's id can throw its client off and wipe its queue, so the id is as secret as the
        # password that it is derived from.
        secret = hmac.new(self.password.encode(), name.encode(), "sha256").hexdigest()[:32]
        client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=f"{SERVER_USER}-{name}-{secret if durable else secrets.token_hex(16)}",
            clean_session=not durable,
            manual_ack=durable,
        )
        client.username_pw_set(self.username, self.password)
        client.max_inflight_messages_set(IN_FLIGHT_MESSAGES)
        client.reconnect_delay_set(1, MAX_RECONNECT_DELAY_S)
        client.connect_async(self.host, self.port, KEEPALIVE_S)
        return client
