"""Whether what a node delivers shows the present, judged by when it arrives and not by the node's clock."""

import math
from dataclasses import dataclass

from packwatch.server.clock import JITTER_S, keeps_pace
from packwatch.server.registry.models import freshness_s

# The reporting period rises at once, though by no more than this, so that one outage does not make the node look slow.
PERIOD_GROWTH, LEAST_GROWN_S = 4.0, 40.0
PERIOD_DECAY = 0.1
BLIND_AFTER_S, BLIND_DELIVERIES = 15.0, 4
BACKLOG_PACE = 2.0  # a backlog goes through its readings' times at least this much faster than they passed


@dataclass(slots=True)
class Presence:
    seen_s: float = math.nan  # when the node last delivered
    period_s: float = math.nan
    live_s: float = math.nan  # the moment that the newest reading shows, by the server's clock
    lag_s: float = 0.0  # how far live readings are dated behind that
    until_s: float = math.nan  # the newest time in the last delivery
    unwatched: int = 0  # deliveries in a row that were no backlog, and yet held nothing to supervise
    unwatched_from_s: float = math.nan

    @property
    def fresh_for_s(self) -> float:
        return freshness_s(None if math.isnan(self.period_s) else self.period_s)

    @property
    def is_blind(self) -> bool:
        return self.unwatched >= BLIND_DELIVERIES and self.seen_s - self.unwatched_from_s >= BLIND_AFTER_S

    def hear(self, arrived_s: float, until_s: float, newest_s: float) -> None:
        """Note a delivery of readings up to `until_s`, where those up to `newest_s` have been supervised."""
        gap_s, advance_s = arrived_s - self.seen_s, until_s - self.until_s
        self.until_s = until_s
        if until_s > newest_s:
            lag_s, self.unwatched = arrived_s - until_s, 0
            if keeps_pace(advance_s, gap_s):
                self.lag_s = lag_s if abs(lag_s) > JITTER_S else 0.0
            elif lag_s <= max(JITTER_S, self.lag_s - 2 * JITTER_S):
                self.lag_s = lag_s if lag_s < -JITTER_S else 0.0
            self.live_s = min(until_s + max(self.lag_s, 0.0), arrived_s)
        elif abs(advance_s) > BACKLOG_PACE * gap_s + JITTER_S or not self.unwatched:
            self.unwatched, self.unwatched_from_s = 1, arrived_s
        else:
            self.unwatched += 1
        if gap_s > self.period_s:
            self.period_s = min(gap_s, max(PERIOD_GROWTH * self.period_s, LEAST_GROWN_S))
        elif gap_s > 0:
            self.period_s = (
                gap_s if math.isnan(self.period_s) else self.period_s + PERIOD_DECAY * (gap_s - self.period_s)
            )
        if not -JITTER_S < gap_s <= 0:
            self.seen_s = arrived_s

    def follow_step(self, step_s: float) -> None:
        """The server's clock has stepped."""
        self.seen_s += step_s
        self.live_s += step_s
        self.lag_s += step_s
        self.unwatched_from_s += step_s
