"""The topic filters of ingest.

They are broad, so that a key works the moment it is issued and a session's eight QoS 1 subscriptions on nats-server
suffice. Each covers topics of another depth, so that no message matches two.

Receipts, estimates and commands, `bms/<id>/down/<kind>`, are four levels deep, and MQTT cannot leave topics out of a
filter. So where there would be many of them, that depth is narrowed to ESPHome's topics, unless a device needs more.
"""

from dataclasses import dataclass
from typing import NamedTuple

from packwatch.firmware_bridge.formats import FORMATS, NATIVE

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
