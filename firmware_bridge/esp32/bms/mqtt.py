"""As much of MQTT 3.1.1 as the node needs.

`umqtt.simple` will not do: its first read puts the socket back to blocking with no timeout, so a dead link hangs it
for good; its packet ids do not wrap; and it does not tell which messages are retained.
"""

import select
import socket
import struct

KEEPALIVE_S = 60
TIMEOUT_S = 10
MAX_PACKET_BYTES = 4096
_CONNECT, _CONNACK, _PUBLISH, _SUBSCRIBE, _SUBACK, _PINGREQ = 0x10, 0x20, 0x30, 0x82, 0x90, 0xC0
_QOS_1, _RETAINED, _REFUSED = 0x02, 0x01, 0x80
_LOGIN_AND_WILL = 0xCE  # user name, password, a will at QoS 1, and a clean session
_LAST_PACKET_ID = 65_535


class Connection:
    """Every call returns or raises `OSError` within a timeout. After an error, close it and make another."""

    def __init__(self) -> None:
        self._socket = socket.socket()
        self._socket.settimeout(TIMEOUT_S)
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)
        self._packet_id = 0

    def open(self, host: str, port: int, user: str, key: str, will_topic: str) -> None:
        self._socket.connect(socket.getaddrinfo(host, port, socket.AF_INET)[0][-1])
        head = _text("MQTT") + struct.pack("!BBH", 4, _LOGIN_AND_WILL, KEEPALIVE_S)
        self._send(_CONNECT, head + b"".join(_text(field) for field in (user, will_topic, "offline", user, key)))
        kind, body = self._read_packet()
        if kind != _CONNACK or body[1]:
            raise OSError("the broker refused us; check the device id and the key")

    def close(self) -> None:
        self._socket.close()

    def subscribe(self, topic: str) -> None:
        """At QoS 0, since the server repeats both receipts and commands."""
        self._send(_SUBSCRIBE, self._next_id() + _text(topic) + b"\0")

    def publish(self, topic: str, payload: str) -> None:
        """The broker's acknowledgement is not waited for: only a receipt frees a reading."""
        self._send(_PUBLISH | _QOS_1, _text(topic) + self._next_id() + payload.encode())

    def ping(self) -> None:
        self._send(_PINGREQ, b"")

    def receive(self, wait_ms: int) -> tuple[bytes, bytes] | None:
        """A topic and its payload; both empty for a packet that is only a sign of life; None for silence."""
        if not self._poll.poll(wait_ms):
            return None
        kind, body = self._read_packet()
        if kind == _SUBACK and body[2] == _REFUSED:
            raise OSError("the broker refused a subscription; is the device's format native?")
        if kind & 0xF0 != _PUBLISH or kind & _RETAINED or not body:
            return b"", b""
        end = 2 + struct.unpack_from("!H", body)[0]
        return body[2:end], body[end:]

    def _next_id(self) -> bytes:
        self._packet_id = self._packet_id % _LAST_PACKET_ID + 1
        return struct.pack("!H", self._packet_id)

    def _send(self, kind: int, body: bytes) -> None:
        head, length = [kind], len(body)
        while length >= 128:
            head.append(length % 128 + 128)
            length //= 128
        head.append(length)
        self._socket.sendall(bytes(head) + body)

    def _read_packet(self) -> tuple[int, bytes]:
        """The body of a packet that is too long for us is skipped, and comes back empty."""
        kind, length = self._read(1)[0], 0
        for shift in (0, 7, 14, 21):
            digit = self._read(1)[0]
            length += digit % 128 << shift
            if digit < 128:
                break
        if length <= MAX_PACKET_BYTES:
            return kind, self._read(length)
        while length:
            length -= len(self._read(min(length, MAX_PACKET_BYTES)))
        return kind, b""

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            more = self._socket.recv(count - len(data))
            if not more:
                raise OSError("the broker closed the connection")
            data += more
        return data


def _text(text: str) -> bytes:
    encoded = text.encode()
    return struct.pack("!H", len(encoded)) + encoded
