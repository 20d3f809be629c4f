"""The server's own MQTT connections."""

import hmac
import secrets
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from paho.mqtt.enums import CallbackAPIVersion

from packwatch.server.broker.base import IN_FLIGHT_MESSAGES, SERVER_USER
from packwatch.server.broker.batching import BatchingClient

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 30
MAX_RECONNECT_DELAY_S = 5


@dataclass(frozen=True)
class ServerAccount:
    host: str
    port: int
    username: str  # empty for no login
    password: str = field(repr=False)
    tls_context: ssl.SSLContext | None = None
    session_secret: str | None = field(default=None, repr=False)

    def client(self, name: str, *, durable: bool) -> BatchingClient:
        # Whoever knows a session's id can throw its client off and wipe its queue, so the id is as secret as the
        # password or the secret that it is derived from.
        secret = hmac.new((self.session_secret or self.password).encode(), name.encode(), "sha256").hexdigest()[:32]
        client = BatchingClient(
            CallbackAPIVersion.VERSION2,
            client_id=f"{SERVER_USER}-{name}-{secret if durable else secrets.token_hex(16)}",
            clean_session=not durable,
            manual_ack=durable,
        )
        if self.username:
            client.username_pw_set(self.username, self.password or None)
        if self.tls_context:
            client.tls_set_context(self.tls_context)
        client.max_inflight_messages_set(IN_FLIGHT_MESSAGES)
        client.reconnect_delay_set(1, MAX_RECONNECT_DELAY_S)
        client.connect_async(self.host, self.port, KEEPALIVE_S)
        return client


def account_from_url(url: str, tls_context: ssl.SSLContext | None = None) -> ServerAccount:
    parts = urlsplit(url)
    login = unquote(parts.username or ""), unquote(parts.password or "")
    return ServerAccount(parts.hostname or "", parts.port or DEFAULT_PORTS[parts.scheme], *login, tls_context)
