"""Everything that can wait on the network. It has a thread of its own."""

import json
import os

from .backlog import encode
from .board import Board
from .clock import ask_time_ms
from .mqtt import KEEPALIVE_S, Connection
from .node import Node
from .settings import Settings

BATCH_READINGS = 10
LISTEN_MS = 100
RECONNECT_MS = 5000
RESEND_MS = 20_000
PING_MS = KEEPALIVE_S * 1000 // 3
FRESH_MS = 3000  # up to this age, the time of arrival is a fair date for a reading
ASK_TIME_MS, ASK_TIME_AGAIN_MS = 3_600_000, 30_000
_BOOT_BYTES = 6


class Uplink:
    def __init__(self, node: Node, board: Board, settings: Settings) -> None:
        self._node, self._board, self._settings = node, board, settings
        self._prefix = "bms/" + settings.device_id
        self._connection: Connection | None = None
        self._boot = 0
        self._cursor = self._resend_before = 0  # the next reading to send, and where that stood at the last look back
        self._heard_ms = self._ping_at_ms = self._resend_at_ms = self._ask_time_at_ms = 0

    def run(self) -> None:
        while True:
            if not self.step():
                self._board.sleep_ms(RECONNECT_MS)

    def step(self) -> bool:
        """Whether the broker is still there."""
        try:
            if not self._connection:
                self._board.join_wifi()
            self._keep_time()
            self._exchange(self._connection or self._connect())
        except Exception as error:  # a lack of memory too: this thread must outlive it
            print("network:", repr(error))
            self.disconnect()
            return False
        return True

    def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()

    def _keep_time(self) -> None:
        clock = self._node.clock
        if clock.uptime_ms() < self._ask_time_at_ms:
            return
        self._ask_time_at_ms = clock.uptime_ms() + ASK_TIME_AGAIN_MS
        try:
            unix_ms = ask_time_ms(self._settings.time_host, self._settings.time_port)
        except OSError as error:
            print("time:", repr(error))
            return
        if clock.started_unix_ms is None:
            self._cursor = 0  # for the readings that were waiting for a date
        clock.set(unix_ms)
        self._ask_time_at_ms = clock.uptime_ms() + ASK_TIME_MS

    def _connect(self) -> Connection:
        # Drawn only now, since the chip's random numbers are truly random while its radio is on.
        self._boot = self._boot or int.from_bytes(os.urandom(_BOOT_BYTES), "big")
        settings, status = self._settings, self._prefix + "/status"
        connection = self._connection = Connection()
        connection.open(settings.broker_host, settings.broker_port, settings.device_id, settings.key, status)
        connection.subscribe(self._prefix + "/down/stored")
        connection.subscribe(self._prefix + "/down/command")
        connection.publish(status, "online")
        self._cursor = self._resend_before = 0
        self._heard_ms = self._node.clock.uptime_ms()
        return connection

    def _exchange(self, connection: Connection) -> None:
        message = connection.receive(LISTEN_MS)
        now_ms = self._node.clock.uptime_ms()
        if message:
            self._heard_ms = now_ms
            if message[0].endswith(b"/command"):
                self._node.offer(message[1])
            elif message[0].endswith(b"/stored"):
                self._take_receipt(message[1])
        elif now_ms - self._heard_ms > KEEPALIVE_S * 1000:
            raise OSError("the broker has gone silent")
        if now_ms >= self._ping_at_ms:
            self._ping_at_ms = now_ms + PING_MS
            connection.ping()
        if now_ms >= self._resend_at_ms:
            self._resend_at_ms = now_ms + RESEND_MS
            self._look_back()
        batch = self._next_batch(now_ms)
        if batch:
            connection.publish(self._prefix + "/telemetry", "[" + ",".join(batch) + "]")

    def _take_receipt(self, payload: bytes) -> None:
        try:
            receipt = json.loads(payload)
            if receipt["boot"] == self._boot:
                for first, last in receipt["ranges"]:
                    self._node.backlog.confirm(first, last)
        except (ValueError, KeyError, TypeError):
            print("a malformed receipt was ignored")

    def _look_back(self) -> None:
        """Go back to the first reading that was sent before the last look, and still has no receipt."""
        backlog = self._node.backlog
        for seq in range(backlog.span().start, min(self._resend_before, self._cursor)):
            if backlog.get(seq):
                self._cursor = seq
                break
        self._resend_before = self._cursor

    def _next_batch(self, now_ms: int) -> list[str]:
        backlog, started_unix_ms = self._node.backlog, self._node.clock.started_unix_ms
        batch: list[str] = []
        self._cursor = max(self._cursor, backlog.span().start)
        while self._cursor < backlog.next_seq and len(batch) < BATCH_READINGS:
            record = backlog.get(self._cursor)
            if record and (started_unix_ms is not None or now_ms - record[0] <= FRESH_MS):
                batch.append(encode(record, self._boot, self._cursor, started_unix_ms))
            self._cursor += 1
        return batch
