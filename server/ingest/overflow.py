"""Holds back a node that sends more than its share, so that it delays no other, without losing its readings.

Its messages are stored as they came, which costs little, and are then acknowledged. They are gone through in order
whenever there is time to spare. Of another firmware it is the assembled readings that wait, in the native format.

Readings that could not be stored with their batch wait here too, as rows. A negative id marks one as set aside.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from packwatch.server.ingest.message_queue import Message
from packwatch.server.store.database import Driver, execute_each
from packwatch.server.store.readings import COLUMNS, Row

READING_BYTES = 450  # about what one of 16 cells counts for as a message of its own; in an array it is half that
SHARE_BYTES_PER_S, BURST_BYTES = 256 * 1024, 1024 * 1024
PIECE_BYTES = 512 * 1024  # gone through at a time
MAX_HELD_BYTES = 512 * 1024 * 1024  # for one device; what it sends beyond that is refused
FLOOD_BYTES, FLOOD_MESSAGES = 32 * 1024 * 1024, 5000  # held back without a break; less is an ordinary backlog
RECOUNT_S = 2.0  # other ingests add and take too
RETRY_SET_ASIDE_S = 3600.0
# In place of a message's topic, which never holds a wildcard.
ROWS, REFUSED_ROW = "#rows", "#refused"

_decode = msgspec.msgpack.Decoder(list[Message]).decode


@dataclass(slots=True)
class RateLimit:
    """One node's token bucket, and what it has had held back since it last kept within it."""

    at_s: float = 0.0
    left_bytes: float = BURST_BYTES
    excess_bytes: int = 0
    excess_messages: int = 0

    @property
    def floods(self) -> bool:
        return self.excess_bytes >= FLOOD_BYTES or self.excess_messages >= FLOOD_MESSAGES

    def admits(self, size: int, at_s: float, is_queueing: bool) -> bool:
        """A node that already has messages held back queues behind them, so that its readings stay in order."""
        self.left_bytes = min(self.left_bytes + abs(at_s - self.at_s) * SHARE_BYTES_PER_S, BURST_BYTES)
        self.at_s = at_s
        if self.left_bytes > 0:
            self.left_bytes -= size
            if not is_queueing:
                if self.left_bytes > BURST_BYTES / 2:
                    self.excess_bytes = self.excess_messages = 0
                return True
        else:
            self.excess_bytes, self.excess_messages = self.excess_bytes + size, self.excess_messages + 1
        return False


class Overflow:
    def __init__(self) -> None:
        self.held_bytes: dict[int, int] = {}  # by device
        self._counted_s = self._retried_s = 0.0

    def recount(self, connection: Driver, now_s: float) -> None:
        if abs(now_s - self._retried_s) >= RETRY_SET_ASIDE_S:
            connection.execute("UPDATE overflow SET id = -id WHERE id < 0")
            self._retried_s, self._counted_s = now_s, 0.0
        if abs(now_s - self._counted_s) >= RECOUNT_S:
            self._counted_s = now_s
            self.held_bytes = dict(
                connection.execute("SELECT device, sum(size) FROM overflow WHERE id > 0 GROUP BY device").fetchall()
            )

    def has_room(self, device: int, size: int) -> bool:
        """If so, the message counts as held."""
        held = self.held_bytes.get(device, 0) + size
        if held <= MAX_HELD_BYTES:
            self.held_bytes[device] = held
        return held <= MAX_HELD_BYTES

    def add(self, held: Sequence[tuple[int, Message]]) -> None:
        """Rows always have room: their messages are as good as acknowledged."""
        for device, message in held:
            if message.topic == ROWS:
                self.held_bytes[device] = self.held_bytes.get(device, 0) + message.size

    def take(self, connection: Driver) -> tuple[int, list[Message]]:
        """The next piece of the device with the least held, which a rollback puts back."""
        device = min(self.held_bytes, key=self.held_bytes.__getitem__)
        row = connection.execute(
            """
            DELETE FROM overflow WHERE device = %(device)s AND id = (
                SELECT id FROM overflow WHERE device = %(device)s AND id > 0
                ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED
            ) RETURNING size, messages
            """,
            {"device": device},
            binary=True,
        ).fetchone()
        self.held_bytes[device] -= row[0] if row else self.held_bytes[device]
        if self.held_bytes[device] <= 0:
            del self.held_bytes[device]
        return device, _decode(row[1]) if row else []


def as_message(rows: Sequence[Row], topic: str = ROWS) -> Message:
    """By the columns' names, so that a later release with more of them can read it."""
    named = [dict(zip(COLUMNS, row, strict=False)) for row in rows]
    return Message(topic, msgspec.msgpack.encode(named), 0.0)


def rows_of(message: Message) -> list[Row]:
    return [(*map(named.get, COLUMNS), False) for named in msgspec.msgpack.decode(message.payload)]


def set_aside(connection: Driver, device: int, message: Message) -> None:
    """Only once, although a node that gets no receipt sends its reading again and again."""
    connection.execute(
        """
        INSERT INTO overflow (id, device, size, messages)
        SELECT -nextval(pg_get_serial_sequence('overflow', 'id')), %(device)s, %(size)s, %(messages)b
        WHERE NOT EXISTS (SELECT FROM overflow WHERE device = %(device)s AND id < 0 AND messages = %(messages)b)
        """,
        {"device": device, "size": message.size, "messages": msgspec.msgpack.encode([message])},
    )


def hold(connection: Driver, held: Sequence[tuple[int, Message]]) -> None:
    pieces: dict[int, list[list[Message]]] = defaultdict(lambda: [[]])
    sizes: dict[int, int] = defaultdict(int)
    for device, message in held:
        if sizes[device] >= PIECE_BYTES or (sizes[device] and message.topic == ROWS):
            pieces[device].append([])
            sizes[device] = 0
        pieces[device][-1].append(message)
        sizes[device] += message.size
    execute_each(
        connection,
        "INSERT INTO overflow (device, size, messages) VALUES (%s, %s, %b)",
        [
            (device, sum(message.size for message in piece), msgspec.msgpack.encode(piece))
            for device, its_pieces in pieces.items()
            for piece in its_pieces
        ],
    )
