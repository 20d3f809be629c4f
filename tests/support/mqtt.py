"""MQTT clients that remember what happened to them."""

import queue
import secrets
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from packwatch.server.broker.base import Login
from packwatch.server.broker.keys import hash_key, new_key

TIMEOUT_S = 20


def new_login(device_id):
    key = new_key()
    publish = (f"bms/{device_id}/telemetry", f"bms/{device_id}/status")
    return Login(device_id, hash_key(key), publish, (f"bms/{device_id}/down/#",), key)


class Peer:
    """Runs a client until the end of the `with` block."""

    def __init__(self, client):
        self.client = client
        self.messages = []
        self.dropped = threading.Event()
        self._answers = queue.Queue()
        client.on_connect = lambda _c, _u, flags, code, _p: self._answers.put((code, flags.session_present))
        client.on_subscribe = lambda _c, _u, _mid, codes, _p: self._answers.put(codes[0])
        client.on_message = lambda _c, _u, message: self.messages.append(message)
        client.on_disconnect = lambda *_: self.dropped.set()

    def __enter__(self):
        self.client.loop_start()
        code, self.session_present = self._answers.get(timeout=TIMEOUT_S)
        self.accepted = not code.is_failure
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    @property
    def payloads(self):
        return [message.payload for message in self.messages]

    def subscribe(self, topic):
        """Whether the broker granted it."""
        self.client.subscribe(topic, qos=1)
        return not self._answers.get(timeout=TIMEOUT_S).is_failure

    def publish(self, topic, *payloads, retain=False):
        """Returns when the broker has acknowledged them all."""
        for sent in [self.client.publish(topic, payload, qos=1, retain=retain) for payload in payloads]:
            sent.wait_for_publish(TIMEOUT_S)
            assert sent.is_published()


def node(broker, login, *, key=None, client_id=None, clean_session=True, will_topic=None, ca_file=None):
    """A device that connects once, and does not come back when it is dropped."""
    client_id = client_id or secrets.token_hex(8)
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session, reconnect_on_failure=False)
    client.username_pw_set(login.device_id, key or login.key)
    client.max_inflight_messages_set(500)
    if ca_file:
        client.tls_set(str(ca_file))
    if will_topic:
        client.will_set(will_topic, "will", qos=1)
    client.connect(broker.host, broker.port)
    return Peer(client)


def can_connect(broker, login, key=None):
    with node(broker, login, key=key) as peer:
        return peer.accepted
