"""Sorts a batch of messages into readings, announcements and problems. No input makes it fail."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from packwatch.devices.reading import Flag, Reading
from packwatch.devices.vetting import Doubt, vet
from packwatch.firmware_bridge import native
from packwatch.server.ingest.intake import Message
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.readings import Row, to_row

ANNOUNCEMENTS = {b"online": True, b"offline": False}


class Node(NamedTuple):
    pk: int
    topic_prefix: str
    cells: int


@dataclass
class Problem:
    refused: bool
    reason: str
    count: int = 0


@dataclass
class Sorted:
    rows: list[Row] = field(default_factory=list)
    announcements: dict[int, tuple[bool, float]] = field(default_factory=dict)
    problems: dict[tuple[int, str], Problem] = field(default_factory=dict)
    numbers: list[tuple[Node, int, int]] = field(default_factory=list)  # boot and seq, of all that ask for a receipt
    refused_numbers: list[tuple[int, int, int]] = field(default_factory=list)
    last_heard_s: dict[int, float] = field(default_factory=dict)
    refused: int = 0
    unclaimed: int = 0  # on the topics of no enrolled device

    def note(self, node: Node, code: str, reason: str, *, refused: bool) -> None:
        problem = self.problems.setdefault((node.pk, code), Problem(refused, reason))
        problem.count, problem.reason = problem.count + 1, reason
        self.refused += refused


class Sorter:
    def __init__(self) -> None:
        self._last_stamp_s = 0.0

    def sort(self, messages: Sequence[Message], nodes: Mapping[str, Node]) -> Sorted:
        """`nodes` are the enrolled devices by topic prefix."""
        result = Sorted()
        for message in messages:
            prefix, _, leaf = message.topic.rpartition("/")
            node = nodes.get(prefix)
            if node is None:
                result.unclaimed += 1
            elif message.retained:
                continue  # a copy of unknown age, sent because we subscribed
            elif leaf == "telemetry":
                self._sort_telemetry(result, node, message)
            elif (online := ANNOUNCEMENTS.get(message.payload[:20].strip().lower())) is not None:
                result.announcements[node.pk] = (online, message.arrived_s)
            elif message.payload:  # an empty one only clears the retained status
                result.note(node, "bad_status", "the status must be online or offline", refused=True)
        return result

    def _sort_telemetry(self, result: Sorted, node: Node, message: Message) -> None:
        decoded = native.decode(message.payload)
        for refusal in decoded.refusals:
            result.note(node, refusal.code, refusal.reason, refused=True)
        for boot, seq in decoded.refused_numbers:
            result.refused_numbers.append((node.pk, boot, seq))
            result.numbers.append((node, boot, seq))
        for index, reading in enumerate(decoded.readings):
            doubts = [(Flag.BAD_FIELD, reason) for reason in decoded.bad_fields.get(index, ())]
            self._admit(result, node, reading, message, doubts)

    def _admit(self, result: Sorted, node: Node, reading: Reading, message: Message, doubts: list[Doubt]) -> None:
        # Readings that take their arrival time each need their own, or they would be taken for repeats.
        stamp_s = max(round(message.arrived_s, 6), self._last_stamp_s + MICROSECOND)
        flags = 0
        for flag, reason in doubts + vet(reading, stamp_s):
            if not flags & flag and flag is not Flag.NO_TIME:
                result.note(node, str(flag.name).lower(), reason, refused=False)
            flags |= flag
        if reading.ts == stamp_s:
            self._last_stamp_s = round(stamp_s, 6)
        if reading.cells_v and len(reading.cells_v) > node.cells:
            reason = (
                f"{len(reading.cells_v)} cells arrive, but the device is set to {node.cells}; the rest are not used"
            )
            result.note(node, "extra_cells", reason, refused=False)
        if reading.boot is not None and reading.seq is not None:
            result.numbers.append((node, reading.boot, reading.seq))
        result.rows.append(to_row(node.pk, reading, int(flags), message.redelivered))
        result.last_heard_s[node.pk] = message.arrived_s
