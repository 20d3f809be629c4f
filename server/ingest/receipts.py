"""Tells nodes which of their numbered readings are stored."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta

import msgspec

from packwatch.devices.validation import MAX_NUMBER
from packwatch.server.ingest.directory import Node
from packwatch.server.store.database import Driver, numbers

EVERY = timedelta(seconds=3)
LONGEST_WAIT = timedelta(minutes=2)  # a receipt due later than this shows that the clock was set back
MAX_PER_S = 1000  # so in a large fleet each node gets its receipts less often
MAX_RANGES = 32  # so that a receipt fits a small node's buffer; the rest follow in the next
MAX_BOOTS_OWED = 64
MAX_RANGES_KEPT = 1000  # per boot, for a node that skips numbers; older readings are still known by their time


@dataclass(slots=True)
class _Owed:
    topic: str
    due_at: datetime
    boots: dict[int, tuple[int, int]]  # the span of numbers heard since the last receipt, oldest boot first


class Receipts:
    """A node's first receipt goes out at once, and then at most one in each `EVERY`."""

    def __init__(self) -> None:
        self._owed: dict[int, _Owed] = {}  # in the order in which they fall due
        self._first: dict[int, _Owed] = {}

    def owe(self, heard: Iterable[tuple[Node, int, int]], now: datetime) -> None:
        """Call this only once the readings are committed."""
        for node, boot, seq in heard:
            owed = self._owed.get(node.pk) or self._first.get(node.pk)
            if owed is None:
                owed = self._first[node.pk] = _Owed(f"{node.topic_prefix}/down/stored", now, {})
            if span := owed.boots.get(boot):
                owed.boots[boot] = (min(span[0], seq), max(span[1], seq))
            elif len(owed.boots) < MAX_BOOTS_OWED and 0 <= boot <= MAX_NUMBER:
                owed.boots[boot] = (seq, seq)

    def due(self, connection: Driver, now: datetime) -> list[tuple[str, bytes]]:
        """The topics and payloads to publish now. The ranges come from the database, so they are never too bold."""
        due = self._take_due(now)
        if not due:
            return []
        rows = connection.execute(
            """
            SELECT device, boot, ARRAY(SELECT ARRAY[lower(r), upper(r) - 1] FROM unnest(n.seqs) r)
            FROM unnest(%s::int[], %s::int8[]) AS d (device, boot)
            CROSS JOIN LATERAL (SELECT seqs FROM reading_numbers WHERE device = d.device AND boot = d.boot OFFSET 0) n
            """,
            (numbers(due), numbers(boot for boot, _, _ in due.values())),
            binary=True,
        ).fetchall()
        receipts = []
        for device, boot, stored in rows:
            _, low, high = due[device]
            ranges = [span for span in stored if span[1] >= low and span[0] <= high]
            if len(ranges) > MAX_RANGES:
                self._owed[device].boots[boot] = (ranges[MAX_RANGES][0], high)
            elif len(stored) > MAX_RANGES_KEPT:
                _forget_before(connection, device, boot, min(low, stored[-MAX_RANGES_KEPT // 2][0]))
            payload = msgspec.json.encode({"boot": boot, "ranges": ranges[:MAX_RANGES]})
            receipts.append((self._owed[device].topic, payload))
        return receipts

    def _take_due(self, now: datetime) -> dict[int, tuple[int, int, int]]:
        ready, self._first = self._first, {}
        for device, owed in self._owed.items():
            if now < owed.due_at < now + LONGEST_WAIT:
                break
            ready[device] = owed
        due, due_at = {}, now + max(EVERY, timedelta(seconds=len(self._owed) / MAX_PER_S))
        for device, owed in ready.items():
            self._owed.pop(device, None)
            if owed.boots:
                boot = next(iter(owed.boots))
                due[device] = (boot, *owed.boots.pop(boot))
                owed.due_at = due_at
                self._owed[device] = owed
        return due


def _forget_before(connection: Driver, device: int, boot: int, seq: int) -> None:
    connection.execute(
        "UPDATE reading_numbers SET seqs = seqs * int8multirange(int8range(%s, NULL)) WHERE device = %s AND boot = %s",
        (max(seq, 0), device, boot),
    )
