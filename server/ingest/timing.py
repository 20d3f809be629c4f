"""Dates a node's readings, so that the live ones stay in order whatever its clock or the server's does.

A reading keeps its own time unless it is live and yet dated before the one that came ahead of it. A backlog is told
from live readings by its pace: live ones advance as fast as they arrive, so their skew stays the same.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import msgspec

from packwatch.devices.reading import Flag, Reading
from packwatch.devices.validation import EARLIEST_S, MAX_AHEAD_S, Doubt
from packwatch.server.clock import JITTER_S, keeps_pace
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.database import Driver

SLEW = 0.99  # times that have come to lie ahead of the server's clock advance at this rate, until it has caught up
USUAL_PERIODS = 3  # a longer gap is an outage, or a step of a clock
PACE_OVER_S = 0.45
NEVER_NUMBERED = (-1, -1)


@dataclass(slots=True)
class NodeClock:
    newest_s: float = -math.inf  # the latest time that a reading was given
    skew_s: float = math.nan  # ahead of the server's clock, to within JITTER_S
    stamp_s: float = 0.0  # the last time given to a reading that had none
    _arrived_s: float = math.nan  # of the message before
    _period_s: float = 1.0
    _present_s: float = math.inf  # the server's time as it would be without its steps back
    _sent_s: float = math.nan  # the node's own time in the message before
    _mark_s: tuple[float, float] = (math.nan, math.nan)  # a message's own time and its arrival
    _was_live: bool = False
    _stuck_since_s: float = math.nan
    _is_stuck: bool = False  # other values have come under the same time
    _values: int | None = None  # the hash of those in the message before
    _number: tuple[int, int] = NEVER_NUMBERED
    _shift_s: float = 0.0  # added to the node's times since its clock stepped back
    _leap_s: tuple[float, float] = (0.0, 0.0)  # the last unusual gap between the times given

    def place(self, readings: Sequence[Reading], arrived_s: float, redelivered: bool) -> tuple[float, list[Doubt]]:
        """Take one message's readings before validation, and move their times if need be.

        Returns the present, against which they are to be validated, and what to say of each.
        """
        last, before_s = readings[-1], self.newest_s
        elapsed_s = arrived_s - self._arrived_s
        usual_s, ts = USUAL_PERIODS * self._period_s + JITTER_S, last.ts
        if (
            ts is not None
            and 0 < ts - before_s <= usual_s
            and abs(ts - arrived_s) < JITTER_S > abs(ts - arrived_s - self.skew_s)
        ):  # nearly every message: in order, on time and with nothing new to measure
            self.newest_s, self._mark_s, self._was_live, self._shift_s = ts, (ts, arrived_s), True, 0.0
            self._remember(last, ts, arrived_s, arrived_s)
            return arrived_s, []
        steady_s = elapsed_s if 0 <= elapsed_s <= usual_s else self._period_s
        present_s = max(arrived_s, min(self._present_s, before_s) + steady_s - JITTER_S * math.isnan(elapsed_s))
        if before_s <= arrived_s + MAX_AHEAD_S and present_s < arrived_s + JITTER_S:
            present_s = arrived_s
        sent_s, doubts = _seconds(last.ts, present_s), []
        paced = self._keeps_pace(sent_s, arrived_s)
        current = abs(sent_s - arrived_s) <= JITTER_S
        if (paced or current) and not abs(sent_s - arrived_s - self.skew_s) < JITTER_S:
            self.skew_s = round(sent_s - arrived_s, 1)

        if not EARLIEST_S <= sent_s <= present_s + MAX_AHEAD_S:
            present_s = self._next_s(arrived_s, steady_s, may_return=True)
            if arrived_s + MAX_AHEAD_S < sent_s <= present_s + MAX_AHEAD_S:
                doubts = _shift(readings, present_s - sent_s, present_s)
            self.newest_s = max(self.newest_s, present_s)
        else:
            shift_s = 0.0
            if sent_s <= before_s:
                shift_s = self._correction_s(readings, sent_s, arrived_s, steady_s, paced, redelivered)
            else:
                self._shift_s = 0.0
            if shift_s:
                present_s = max(present_s, sent_s + shift_s)
                doubts = _shift(readings, shift_s, present_s)
            self.newest_s = max(self.newest_s, sent_s + shift_s)
            self._was_live = paced or current or bool(shift_s) or abs(sent_s - arrived_s - self.skew_s) < JITTER_S

        if self.newest_s - before_s > usual_s and self.newest_s > arrived_s - JITTER_S:
            self._leap_s = (before_s, self.newest_s)
        self._remember(last, sent_s, arrived_s, present_s)
        return present_s, doubts

    def _remember(self, last: Reading, sent_s: float, arrived_s: float, present_s: float) -> None:
        if (elapsed_s := arrived_s - self._arrived_s) > 0:
            self._period_s = min(elapsed_s, 4 * self._period_s + 10)
        if last.boot is not None and last.seq is not None:
            self._number = max(self._number, (last.boot, last.seq))
        if sent_s != self._sent_s:
            self._stuck_since_s, self._is_stuck = arrived_s, False
        self._arrived_s, self._sent_s, self._present_s, self._values = arrived_s, sent_s, present_s, _hash(last)

    def _keeps_pace(self, sent_s: float, arrived_s: float) -> bool:
        """Judged over a stretch that is long enough for a burst not to pass by chance."""
        advance_s, elapsed_s = sent_s - self._mark_s[0], arrived_s - self._mark_s[1]
        if 0 <= elapsed_s < PACE_OVER_S:
            return False
        self._mark_s = (sent_s, arrived_s)
        return keeps_pace(advance_s, elapsed_s)

    def _correction_s(
        self, readings: Sequence[Reading], sent_s: float, arrived_s: float, steady_s: float, paced: bool, again: bool
    ) -> float:
        """What to add to times that are not the newest. Nothing for a backlog or a repeat."""
        last, behind_s = readings[-1], self.newest_s - sent_s
        if self._shift_s and -MAX_AHEAD_S < self._shift_s - behind_s <= arrived_s - self._arrived_s + 2 * JITTER_S:
            return self._shift_s  # the same for each, so that a reading which comes twice gets one time
        numbered = last.boot is not None and last.seq is not None
        follows = numbered and (last.boot, last.seq) > self._number
        if again or (numbered and last.boot == self._number[0] and not follows):
            return 0.0
        if sent_s == self._sent_s:
            self._is_stuck |= self._values not in (None, _hash(last))
            stuck = self._is_stuck and arrived_s - self._stuck_since_s > JITTER_S
            return self._next_s(arrived_s, steady_s) - sent_s if stuck else 0.0
        if behind_s <= JITTER_S:
            return 0.0
        if abs(sent_s - arrived_s) <= JITTER_S:
            self._shift_s = 0.0
            next_s = self._next_s(arrived_s, steady_s, may_return=True)
            return next_s - sent_s if next_s > arrived_s else 0.0
        next_s = self._next_s(arrived_s, steady_s)
        span_s = sent_s - _seconds(readings[0].ts, next_s)
        if paced or (follows and self._was_live and span_s <= next_s - self.newest_s + JITTER_S):
            self._shift_s = next_s - sent_s
            return self._shift_s
        return 0.0

    def _next_s(self, arrived_s: float, steady_s: float, *, may_return: bool = False) -> float:
        """The time for a live reading. After a short leap ahead it is the server's, and the worker mends the leap."""
        if arrived_s >= self.newest_s - MICROSECOND * 10_000:
            return max(arrived_s, self.newest_s)
        left_s, landed_s = self._leap_s
        if may_return and left_s < arrived_s < landed_s - JITTER_S:
            self.newest_s, self.stamp_s, self._leap_s = left_s, 0.0, (0.0, 0.0)
            return arrived_s
        return self.newest_s + SLEW * steady_s


class NodeClocks(dict[int, NodeClock]):
    """By device."""

    _loaded = False

    def __missing__(self, device: int) -> NodeClock:
        clock = self[device] = NodeClock()
        return clock

    def load(self, connection: Driver, again: Collection[int] = ()) -> None:
        """Once, so that the order also holds across a start with a wrong time, and `again` for those devices."""
        if again or not self._loaded:
            for device, newest_s, period_s in connection.execute(
                "SELECT device, date_part('epoch', reading_ts), coalesce(period_s, 1) FROM device_status"
            ):
                if device in again or not self._loaded:
                    self[device] = NodeClock(newest_s, _period_s=period_s)
            self._loaded = True


def _seconds(ts: float | None, present_s: float) -> float:
    if ts is None:
        return math.nan
    return ts / 1000 if EARLIEST_S <= ts / 1000 <= present_s + MAX_AHEAD_S else ts


def _hash(reading: Reading) -> int:
    """Of its values. Keeping a reading for each node instead would scatter the memory of every batch."""
    if reading.boot is not None and reading.seq is not None:  # the number tells it from any other
        return hash((reading.boot, reading.seq))
    voltages = (reading.cells_v, reading.pack_v, reading.cell_min_v, reading.cell_max_v)
    encoded = msgspec.msgpack.encode((voltages, reading.current_a, reading.temps_c))  # as floats, -1 and -2 hash alike
    return hash((encoded, reading.relays, *(reading.faults or ()), reading.seq))


def _shift(readings: Sequence[Reading], shift_s: float, present_s: float) -> list[Doubt]:
    for reading in readings:
        if reading.ts is not None:
            reading.ts = round(_seconds(reading.ts, present_s) + shift_s, 6)
    reason = f"a clock has stepped, so ts is moved by {shift_s:+.0f} s to keep the readings in order"
    return [(Flag.BAD_TIME, reason)]
