"""One device's messages, turned into events. A decoder has no clock: each call brings the time."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from packwatch.devices.reading import Reading, Relays
from packwatch.devices.validation import printable
from packwatch.firmware_bridge.formats.payloads import truth

# These bound what a node can make us remember by inventing topics.
MAX_TOPICS = 256
MAX_LEAF_LENGTH = 128
MAX_TOPICS_NAMED = 12

UNRECOGNISED, NO_READING, SEVERAL_PACKS = "unrecognised", "no_reading", "several_packs"
FIRST_COMPLAINT_S = 2.0
NEXT_COMPLAINT_S = 60.0


class Sample(NamedTuple):
    reading: Reading
    at_s: float


class Status(NamedTuple):
    online: bool
    at_s: float


class Trouble(NamedTuple):
    """It never quotes a payload."""

    code: str
    reason: str
    refused: bool = True


class Hint(NamedTuple):
    text: str


Event = Sample | Status | Trouble | Hint
Handler = Callable[[bytes, float], None]
Route = int | Handler | None  # a slot for a number, a handler of payload and time, or nothing of use


class Decoder(ABC):
    """Call `feed` with each live message and `advance` as time passes, and empty `events`."""

    def __init__(self, cells: int) -> None:
        self.cells = cells
        self.events: list[Event] = []
        self.closed: dict[str, bool | None] = {}  # by relay, for firmware that reports them apart from its readings
        self._routes: dict[str, Route] = {}
        self._has_read = False
        self._heard: dict[str, None] = {}  # the topics since the start, until a reading comes
        self._complain_s = math.inf
        self._patience_s = FIRST_COMPLAINT_S

    @abstractmethod
    def route(self, leaf: str) -> Route:
        """What to do with a topic, given without its root. The answer is remembered."""

    def feed(self, leaf: str, payload: bytes, at_s: float) -> None:
        try:
            route = self._routes[leaf]
        except KeyError:
            route = self._learn(leaf)
        if not self._has_read:
            self._note_heard(leaf, at_s)
        if route is None:
            return
        if isinstance(route, int):
            self.take(route, payload, at_s)
        else:
            route(payload, at_s)

    def take(self, slot: int, payload: bytes, at_s: float) -> None:
        """Only a decoder that routes topics to slots needs this."""
        raise NotImplementedError

    def seed(self, leaf: str, payload: bytes) -> None:  # noqa: B027
        """A retained copy, of unknown age. It is never a reading, and most formats have no use for it."""

    @property
    def open_round(self) -> int | None:
        """Tells one unfinished reading from the next; None if all that was fed is in `events`."""
        return None

    def advance(self, now_s: float) -> bool:
        """All that arrived up to `now_s` has been fed. Returns whether the decoder still waits for a later time."""
        if now_s >= self._complain_s:
            self._complain_s, self._patience_s = math.inf, NEXT_COMPLAINT_S
            topics = ", ".join(self._heard)
            advice = "check the node's link to the BMS, and the format"
            reason = f"messages arrive, but no voltage is recognised in them; {advice}. Topics: {topics}"
            self.events.append(Trouble(UNRECOGNISED, reason))
        return self._complain_s < math.inf

    def flush(self) -> None:  # noqa: B027
        """Finish the reading under way, if the format spreads one over several messages."""

    def finish(self) -> None:
        """No more will be fed, so give all that is kept back."""
        self.flush()

    def emit(self, reading: Reading, at_s: float) -> None:
        self._has_read, self._complain_s = True, math.inf
        self.events.append(Sample(reading, at_s))

    def refuse(self, expected: str) -> None:
        self.events.append(Trouble("bad_payload", f"a payload is not {expected}"))

    def on_status(self, payload: bytes, at_s: float) -> None:
        if (online := truth(payload)) is not None:
            self.announce(online, at_s)

    def announce(self, online: bool, at_s: float) -> None:
        # Only a last will ends a round: at QoS 1, a greeting can be overtaken by the values that follow it.
        if not online:
            self.flush()
        self.events.append(Status(online, at_s))

    def _learn(self, leaf: str) -> Route:
        if len(leaf) > MAX_LEAF_LENGTH:
            return None
        route = self.route(leaf)
        if len(self._routes) >= MAX_TOPICS + self.cells:
            self._routes.clear()
        self._routes[sys.intern(leaf)] = route  # a fleet's nodes mostly share their names
        return route

    def _note_heard(self, leaf: str, at_s: float) -> None:
        if len(self._heard) < MAX_TOPICS_NAMED:
            self._heard[printable(leaf[:MAX_LEAF_LENGTH]) or "the prefix itself"] = None
        if self._complain_s == math.inf:
            self._complain_s = at_s + self._patience_s


def relays_of(charge: bool | None, discharge: bool | None) -> Relays | None:
    return None if charge is None and discharge is None else Relays(charge, discharge)
