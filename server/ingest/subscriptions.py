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


# Ingests share only the native telemetry: a reading that comes in many messages must reach one of them whole.
TELEMETRY, STATUS = FORMATS[NATIVE].filters(topic_prefix("+"))
SHARE = Filters((f"$share/packwatch/{TELEMETRY}",))
LEAVING = Filters((), SHARE.wanted)


def _needs_wide(topic_filter: str) -> bool:
    return topic_filter.endswith("#") or (
        topic_filter.count("/") == WIDE.count("/") and not topic_filter.endswith("/state")
    )


@dataclass
class Breadth:
    """Broad filters, for one ingest on a broker of our own."""

    native_nodes: int = 0
    wide_nodes: int = 0

    def count(self, name: str, prefix: str, change: int) -> None:
        if name == NATIVE:
            self.native_nodes += change
        elif any(map(_needs_wide, FORMATS[name].filters(prefix))):
            self.wide_nodes += change

    def filters(self) -> Filters:
        if self.wide_nodes or self.native_nodes <= FEW_NATIVE_NODES:
            return Filters((*OTHER_DEPTHS, WIDE), (NARROW,))
        return Filters((*OTHER_DEPTHS, NARROW), (WIDE,))


class Trees:
    """Just the enrolled devices' topics.

    On a user's broker all other traffic would share ingest's short queue, and broad filters would bring session 0 the
    telemetry that it shares with other ingests.
    """

    def __init__(self) -> None:
        self._trees: Counter[str] = Counter()
        self._filters: dict[bool, Filters] = {}

    def count(self, name: str, prefix: str, change: int) -> None:
        if name != NATIVE:
            for root in FORMATS[name].roots(prefix):
                self._trees[f"{root}/#"] += change
            self._filters.clear()

    def filters(self, *, shared: bool) -> Filters:
        if shared not in self._filters:
            gone = tuple(tree for tree, devices in self._trees.items() if not devices)
            telemetry, broad = (SHARE.wanted, (*OTHER_DEPTHS, WIDE, NARROW)) if shared else ((TELEMETRY,), ())
            self._filters[shared] = Filters((*telemetry, STATUS, *+self._trees), (*gone, *broad))
        return self._filters[shared]
