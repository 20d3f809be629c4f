"""A node's readings from when they are taken until a receipt names them."""

from collections import OrderedDict
from collections.abc import Iterable

import msgspec

from packwatch.devices.errors import PackwatchError
from packwatch.devices.reading import Reading

MAX_BATCH_READINGS = 500
MAX_BATCH_BYTES = 256_000
MAX_BACKLOG = 1_000_000
_MAX_BACKOFF = 8


class Outbox:
    """Numbers readings, batches them, and decides when to send one again. It has no clock and no lock."""

    def __init__(self, boot: int, resend_after_s: float) -> None:
        self.boot = boot
        self.added = 0  # and so the next `seq`
        self._resend_after_s = resend_after_s
        self._backoff = 1
        self._unsent: OrderedDict[int, bytes] = OrderedDict()
        self._sent: OrderedDict[int, tuple[float, bytes]] = OrderedDict()  # with the time of sending, oldest first
        self._receipt_s = self._confirmed_sent_s = float("-inf")

    def __len__(self) -> int:
        return len(self._unsent) + len(self._sent)

    def unconfirmed(self) -> list[int]:
        return sorted([*self._unsent, *self._sent])

    def add(self, reading: Reading, seq: int | None = None) -> None:
        """It gets the next number, unless `seq` gives a later one."""
        seq = self.added if seq is None else seq
        encoded = msgspec.json.encode(msgspec.structs.replace(reading, boot=self.boot, seq=seq))
        if reading.cells_v is None and reading.pack_v is None:
            encoded = encoded[:-1] + b',"pack_v":null}'  # the format requires one of the two keys
        if len(encoded) + len(b"[]") > MAX_BATCH_BYTES:
            raise PackwatchError(f"a reading of {len(encoded):,} bytes does not fit a message of {MAX_BATCH_BYTES:,}")
        if len(self) >= MAX_BACKLOG:
            raise PackwatchError(f"{MAX_BACKLOG:,} readings are waiting for receipts; check that the server runs")
        self._unsent[seq] = encoded
        self.added = seq + 1

    def take_batch(self, now_s: float) -> bytes | None:
        """The next message, whose readings then count as sent."""
        self._requeue_overdue(now_s)
        batch: list[bytes] = []
        size = len(b"[")
        while self._unsent and len(batch) < MAX_BATCH_READINGS:
            seq = next(iter(self._unsent))
            size += len(self._unsent[seq]) + len(b",")
            if size > MAX_BATCH_BYTES:
                break
            batch.append(self._unsent.pop(seq))
            self._sent[seq] = now_s, batch[-1]
        return b"[" + b",".join(batch) + b"]" if batch else None

    def confirm(self, ranges: Iterable[tuple[int, int]], now_s: float) -> None:
        before = len(self)
        for first, last in ranges:
            named = range(max(first, 0), min(last + 1, self.added))
            for seq in named if len(named) <= len(self) else [seq for seq in self.unconfirmed() if seq in named]:
                self._unsent.pop(seq, None)
                if sent := self._sent.pop(seq, None):
                    self._confirmed_sent_s = max(self._confirmed_sent_s, sent[0])
        if len(self) < before:
            self._receipt_s, self._backoff = now_s, 1

    def requeue(self, sent_before_s: float = float("inf")) -> int:
        """Put sent readings back, ahead of the others. Returns how many."""
        again = []
        while self._sent and next(iter(self._sent.values()))[0] < sent_before_s:
            again.append(self._sent.popitem(last=False))
        for seq, (_, encoded) in reversed(again):
            self._unsent[seq] = encoded
            self._unsent.move_to_end(seq, last=False)
        return len(again)

    def _requeue_overdue(self, now_s: float) -> None:
        overdue_s = now_s - self._resend_after_s * self._backoff
        if self._receipt_s >= overdue_s:
            # The server is working through a queue, which repeats would lengthen. Only what it passed over is lost.
            self.requeue(min(overdue_s, self._confirmed_sent_s))
        elif self._sent and next(iter(self._sent.values()))[0] < overdue_s:
            self.requeue()
            self._backoff = min(2 * self._backoff, _MAX_BACKOFF)
