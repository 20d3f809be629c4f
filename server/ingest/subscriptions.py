"""The topic filters of ingest.

On our own brokers they are broad, so that a key works the moment it is issued and a session's eight QoS 1 subscriptions
on nats-server suffice. Each covers topics of another depth, so that no message matches two.

Receipts, estimates and commands, `bms/<id>/down/<kind>`, are four levels deep, and MQTT cannot leave topics out of a
filter. So where there would be many of them, that depth is narrowed to ESPHome's topics, unless a device needs more.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.firmware_bridge.native import topic_prefix

OTHER_DEPTHS = ("+", "+/+", "+/+/+", "+/+/+/+/+/#")
WIDE, NARROW = "+/+/+/+", "+/+/+/state"
FEW_NATIVE_NODES = 100


class Filters(NamedTuple):
    wanted: tuple[str, ...]
    unwanted: tuple[str, ...] = ()  # that the session may hold from before


@dataclass
class Needs:
    native_nodes: int = 0
    wide_nodes: int = 0

    def count(self, name: str, prefix: str, change: int) -> None:
        if name == NATIVE:
            self.native_nodes += change
        elif any(f.count("/") == WIDE.count("/") and not f.endswith("/state") for f in FORMATS[name].filters(prefix)):
            self.wide_nodes += change

    def filters(self) -> Filters:
        if self.wide_nodes or self.native_nodes <= FEW_NATIVE_NODES:
            return Filters((*OTHER_DEPTHS, WIDE), (NARROW,))
        return Filters((*OTHER_DEPTHS, NARROW), (WIDE,))


class JoinedNeeds:
    """Just the enrolled devices' trees, since on a user's broker all other traffic would share ingest's short queue."""

    def __init__(self) -> None:
        self._trees: Counter[str] = Counter()
        self._filters: Filters | None = None

    def count(self, name: str, prefix: str, change: int) -> None:
        if name != NATIVE:
            for root in FORMATS[name].roots(prefix):
                self._trees[f"{root}/#"] += change
            self._filters = None

    def filters(self) -> Filters:
        if self._filters is None:
            native = FORMATS[NATIVE].filters(topic_prefix("+"))
            unwanted = tuple(tree for tree, devices in self._trees.items() if not devices)
            self._filters = Filters((*native, *+self._trees), unwanted)
        return self._filters
