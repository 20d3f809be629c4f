"""What the stages of `pipeline.py` hand to each other, and what they leave to be stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

import msgspec

from packwatch.devices.reading import Reading
from packwatch.server.ingest.directory import Node
from packwatch.server.ingest.message_queue import Message
from packwatch.server.store.readings import Row

Telemetry = tuple[Node, Message]  # in the native format, and not yet decoded


class Delivery(msgspec.Struct, gc=False):
    """The readings that came from a node at one moment."""

    node: Node
    readings: list[Reading]
    arrived_s: float
    redelivered: bool
    bad_fields: Mapping[int, Sequence[str]] = MappingProxyType({})  # by index in `readings`


@dataclass
class Problem:
    refused: bool
    reason: str
    count: int = 0


@dataclass
class Batch:
    rows: list[Row] = field(default_factory=list)
    announcements: dict[int, tuple[bool, float]] = field(default_factory=dict)
    problems: dict[tuple[int, str], Problem] = field(default_factory=dict)
    numbers: list[tuple[Node, int, int]] = field(default_factory=list)  # boot and seq, of all that ask for a receipt
    refused_numbers: list[tuple[int, int, int]] = field(default_factory=list)
    last_heard_s: dict[int, float] = field(default_factory=dict)
    hints: dict[int, str] = field(default_factory=dict)
    skews_s: dict[int, float] = field(default_factory=dict)  # of the nodes' clocks, where they have changed
    recognised: list[int] = field(default_factory=list)  # devices that have given their first reading since the start
    senders: set[Node] = field(default_factory=set)  # whose decoders took messages that await acknowledgement
    held: list[tuple[int, Message]] = field(default_factory=list)  # for the overflow, with their devices
    round_trips: list[bytes] = field(default_factory=list)
    refused: int = 0
    unclaimed: int = 0  # on the topics of no enrolled device
    was_set_aside: bool = False  # the database has refused its one reading before
    # Of the rows, once written: those that were new, those that were not, and those newly set aside.
    stored: int = 0
    repeated: int = 0
    set_aside: int = 0

    @property
    def is_empty(self) -> bool:
        return not (self.rows or self.announcements or self.problems or self.hints or self.held)

    def note(self, node: Node, code: str, reason: str, *, refused: bool) -> None:
        problem = self.problems.setdefault((node.pk, code), Problem(refused, reason))
        problem.count, problem.reason = problem.count + 1, reason
        self.refused += refused
