"""Where messages from the broker wait for their batch, in bounded memory."""

import socket
import threading
from contextlib import suppress
from typing import NamedTuple

MAX_BATCH_MESSAGES = 4000
MAX_BATCH_BYTES = 2 * 1024 * 1024
MAX_WAITING_BYTES = 32 * 1024 * 1024
OVERHEAD_BYTES = 200  # what a message costs in memory besides its payload
# When it is full, reading from the broker pauses, and the backlog waits there. But a broker drops QoS 0 messages for a
# client that does not read, and tells nobody. So once nothing has been taken for this long, we read on and count them.
STUCK_AFTER_S = 5.0


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrived_s: float
    retained: bool = False
    redelivered: bool = False
    packet_id: int = 0  # 0 where no acknowledgement is due
    connection: int = 0  # packet ids mean nothing on another connection

    @property
    def size(self) -> int:
        return len(self.payload) + OVERHEAD_BYTES


class MessageQueue:
    def __init__(self, full_messages: int = MAX_BATCH_MESSAGES) -> None:
        """With `full_messages` waiting, a batch waits for no more."""
        self.dropped = 0  # QoS 0 messages
        self.closed = False
        self._full_messages = full_messages
        self._messages: list[Message] = []
        self._size = 0
        self._stuck = False
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self.wakeup, self._waker = socket.socketpair()  # readable from `wake` until `take`
        self.wakeup.setblocking(False)
        self._waker.setblocking(False)

    @property
    def is_empty(self) -> bool:
        return not self._messages

    def put(self, *messages: Message) -> bool:
        """Returns False if there was no room. Then those at QoS 1 must be had from the broker again."""
        with self._lock:
            if self._size >= MAX_WAITING_BYTES and not self._stuck:
                self._stuck = not self._changed.wait_for(self._has_room, STUCK_AFTER_S)
            if self._stuck or self.closed:
                self.dropped += sum(not message.packet_id for message in messages)
                return False
            if not self._messages:
                self.wake()
            self._messages += messages
            self._size += sum([len(message.payload) for message in messages]) + OVERHEAD_BYTES * len(messages)
            if self.has_full_batch():
                self._changed.notify_all()
        return True

    def wake(self) -> None:
        """End the wait of whoever selects on `wakeup`."""
        with suppress(BlockingIOError):
            self._waker.send(b".")

    def take(self, wait_s: float) -> list[Message]:
        """The next batch: what has gathered after `wait_s`, or sooner if that is a full batch."""
        with self._lock:
            self._changed.wait_for(self.has_full_batch, wait_s)
            with suppress(BlockingIOError):
                self.wakeup.recv(4096)
            count, size = len(self._messages), self._size
            if count > MAX_BATCH_MESSAGES or size > MAX_BATCH_BYTES:
                count = size = 0
                for message in self._messages[:MAX_BATCH_MESSAGES]:
                    count, size = count + 1, size + len(message.payload) + OVERHEAD_BYTES
                    if size >= MAX_BATCH_BYTES:
                        break
            batch, self._messages = self._messages[:count], self._messages[count:]
            self._size, self._stuck = self._size - size, False
            self._changed.notify_all()
        return batch

    def close(self) -> None:
        """From now on `take` gives only what has already arrived."""
        with self._lock:
            self.closed = True
            self._changed.notify_all()

    def _has_room(self) -> bool:
        return self._size < MAX_WAITING_BYTES or self.closed

    def has_full_batch(self) -> bool:
        return len(self._messages) >= self._full_messages or self._size >= MAX_BATCH_BYTES
