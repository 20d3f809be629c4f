"""paho's client with far fewer system calls.

By itself paho makes five calls to read a message and three to acknowledge it, which is half of all that ingest spends.
This leans on two of its private methods, so pyproject.toml pins its minor version.
"""

import io
from collections.abc import Iterable

from paho.mqtt.client import PUBACK, Client
from paho.mqtt.enums import MQTTErrorCode

READ_BYTES = 64 * 1024
PUBACK_HEAD = bytes((PUBACK, 2))


class BatchingClient(Client):
    _unread = io.BytesIO()  # what has been received from `_unread_from` and not yet parsed
    _unread_bytes = 0
    _unread_from: object = None
    _may_receive = True

    def ack_all(self, packet_ids: Iterable[int]) -> None:
        """Acknowledge QoS 1 messages in one write."""
        if packets := b"".join([PUBACK_HEAD + packet_id.to_bytes(2) for packet_id in packet_ids]):
            self._packet_queue(PUBACK, packets, 0, 0)

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Parse all that has been received, since the socket will not signal it again."""
        if self._unread_from is not self.socket():
            self._unread, self._unread_bytes, self._unread_from = io.BytesIO(), 0, self.socket()
        # Only the first round may receive, so that a steady stream cannot keep paho from writing.
        self._may_receive = True
        while not (result := super().loop_read()) and self._unread_bytes:
            pass
        return result

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._unread_bytes:
            if not self._may_receive:
                raise BlockingIOError
            received = super()._sock_recv(READ_BYTES)
            self._unread, self._unread_bytes, self._may_receive = io.BytesIO(received), len(received), False
        data = self._unread.read(bufsize)
        self._unread_bytes -= len(data)
        return data
