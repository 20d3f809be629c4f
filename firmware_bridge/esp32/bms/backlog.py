"""Readings until their receipt comes, packed into memory that is claimed once, so an outage cannot exhaust it."""

import _thread
import json
import struct

from .protection import FAULTS
from .sensors import Measurement

_MISSING = -(2**31)
_HEAD = "<qIHBB"  # uptime, readings dropped, a bit for each fault, and the two relays; then values in thousandths
_VALUES_BESIDE_CELLS = 3


class Backlog:
    """A ring in which a new reading displaces the oldest. Its lock is only ever held for one reading."""

    def __init__(self, capacity: int, cells: int) -> None:
        self._capacity, self._lock = capacity, _thread.allocate_lock()
        self._layout = _HEAD + "i" * (_VALUES_BESIDE_CELLS + cells)
        self._size = struct.calcsize(self._layout)
        self._records, self._held = bytearray(capacity * self._size), bytearray(capacity)
        self._dropped = 0
        self.next_seq = 0

    def add(self, uptime_ms: int, found: Measurement, closed: dict[str, bool], faults: list[str]) -> None:
        values = [found.pack_v, found.current_a, found.temperature_c]
        values.extend(found.cells_v)
        thousandths = [_MISSING if value is None else round(value * 1000) for value in values]
        bits = sum(1 << FAULTS.index(fault) for fault in faults)
        with self._lock:
            slot, dropped = self.next_seq % self._capacity, 0
            if self._held[slot]:
                self._dropped += 1 + struct.unpack_from(_HEAD, self._records, slot * self._size)[1]
            else:  # there is room again, so this reading can tell of the loss
                dropped, self._dropped = self._dropped, 0
            head = (uptime_ms, dropped, bits, int(closed["charge"]), int(closed["discharge"]))
            struct.pack_into(self._layout, self._records, slot * self._size, *(head + tuple(thousandths)))
            self._held[slot] = 1
            self.next_seq += 1

    def span(self) -> range:
        """The numbers that the ring may still hold."""
        end = self.next_seq
        return range(max(0, end - self._capacity), end)

    def confirm(self, first: int, last: int) -> None:
        span = self.span()
        for seq in range(max(first, span.start), min(last + 1, span.stop)):
            with self._lock:
                if seq >= self.next_seq - self._capacity:
                    self._held[seq % self._capacity] = 0

    def get(self, seq: int) -> tuple[int, ...] | None:
        """The record, which begins with its uptime. None if it has been confirmed or dropped."""
        with self._lock:
            slot = seq % self._capacity
            if self.next_seq - self._capacity <= seq < self.next_seq and self._held[slot]:
                return struct.unpack_from(self._layout, self._records, slot * self._size)
            return None


def encode(record: tuple[int, ...], boot: int, seq: int, started_unix_ms: int | None) -> str:
    """A record as a reading of the native format."""
    uptime_ms, dropped, bits, charge, discharge = record[:5]
    values = [None if value == _MISSING else value / 1000 for value in record[5:]]
    faults = [fault for bit, fault in enumerate(FAULTS) if bits >> bit & 1]
    if dropped:
        faults.append(f"buffer full: {dropped} readings dropped")
    if started_unix_ms is None:
        faults.append("clock_not_set")
    reading = {
        "boot": boot,
        "seq": seq,
        "pack_v": values[0],
        "current_a": values[1],
        "temps_c": [values[2]],
        "cells_v": values[_VALUES_BESIDE_CELLS:],
        "relays": {"charge": bool(charge), "discharge": bool(discharge)},
        "faults": faults,
    }
    text = json.dumps(reading)
    if started_unix_ms is None:
        return text
    seconds, milliseconds = divmod(started_unix_ms + uptime_ms, 1000)
    return '{"ts": ' + f"{seconds}.{milliseconds:03d}, " + text[1:]
