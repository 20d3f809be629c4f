"""The server's own MQTT connections."""

import hmac
import secrets
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote

from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from packwatch.server.broker.batching import BatchingClient
from packwatch.server.urls import split_hosts

SERVER_USER = "_packwatch"  # no device id starts with an underscore
# Messages that a broker sends ahead of their acknowledgements. nats-server counts them per subscription and allows a
# session 65,535 in all, so this leaves room for eight subscriptions, of which one that ends in # takes two.
IN_FLIGHT_MESSAGES = 8000
DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE_S = 30
CLUSTER_KEEPALIVE_S = 10  # a node that has vanished is given up after twice this, for the next
MAX_RECONNECT_DELAY_S = 5


@dataclass(frozen=True)
class ServerAccount:
    host: str
    port: int
    username: str  # empty for no login
    password: str = field(repr=False)
    tls_context: ssl.SSLContext | None = None
    session_secret: str | None = field(default=None, repr=False)
    protocol: str = "3.1.1"  # or "5", or "auto" for a `Probe` to try both; a durable client needs 3.1.1
    is_added: bool = False  # by an admin, beside the broker of the server's settings
    other_addresses: tuple[tuple[str, int], ...] = ()  # of a cluster's further nodes

    def client(self, name: str, *, durable: bool) -> BatchingClient:
        is_five = self.protocol == "5"
        # Whoever knows a session's id can throw its client off and wipe its queue, so the id is as secret as the
        # password or the secret that it is derived from.
        secret = hmac.new((self.session_secret or self.password).encode(), name.encode(), "sha256").hexdigest()[:32]
        client = BatchingClient(
            CallbackAPIVersion.VERSION2,
            client_id=f"{SERVER_USER}-{name}-{secret if durable else secrets.token_hex(16)}",
            clean_session=None if is_five else not durable,
            protocol=MQTTProtocolVersion.MQTTv5 if is_five else MQTTProtocolVersion.MQTTv311,
            manual_ack=durable,
        )
        if self.username:
            client.username_pw_set(self.username, self.password or None)
        if self.tls_context:
            client.tls_set_context(self.tls_context)
        client.max_inflight_messages_set(IN_FLIGHT_MESSAGES)
        client.reconnect_delay_set(1, MAX_RECONNECT_DELAY_S)
        keepalive_s = CLUSTER_KEEPALIVE_S if self.other_addresses else KEEPALIVE_S
        client.connect_to_any([(self.host, self.port), *self.other_addresses], keepalive_s)
        return client


def tls_context_for(ca_certificate: str, *, verify: bool = True) -> ssl.SSLContext:
    """Without a certificate, the system's authorities are trusted."""
    context = ssl.create_default_context(cadata=ca_certificate or None)
    # From Python 3.13 the default refuses authorities made by the usual OpenSSL recipes, which lack some extensions.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def account_from_url(url: str, tls_context: ssl.SSLContext | None = None) -> ServerAccount:
    hosts = split_hosts(url)
    first, *others = ((each.hostname or "", each.port or DEFAULT_PORTS[each.scheme]) for each in hosts)
    login = unquote(hosts[0].username or ""), unquote(hosts[0].password or "")
    return ServerAccount(*first, *login, tls_context, other_addresses=tuple(others))
