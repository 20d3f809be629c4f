"""Sorts a batch of messages into readings, announcements and problems. No input makes it fail."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from packwatch.devices.reading import Flag, Reading
from packwatch.devices.validation import Doubt, validate
from packwatch.firmware_bridge import native
from packwatch.firmware_bridge.formats.decoder import UNRECOGNISED, Decoder, Hint, Sample, Status, Trouble
from packwatch.server.broker.base import HOME_ASSISTANT_TREES
from packwatch.server.ingest.directory import Directory, Node
from packwatch.server.ingest.message_queue import OVERHEAD_BYTES, Message
from packwatch.server.ingest.overflow import READING_BYTES, REFUSED_ROW, ROWS, Overflow, rows_of
from packwatch.server.ingest.round_trip import TOPIC as ROUND_TRIP
from packwatch.server.ingest.timing import NodeClocks
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.readings import NO_NUMBER, Row, number_of, to_row

MAX_HELD_MESSAGE_BYTES = native.MAX_PAYLOAD_BYTES + OVERHEAD_BYTES  # a larger one is refused at once, which is cheap
ANNOUNCEMENTS = {b"online": True, b"offline": False}
OWN_OUTPUT = tuple(f"{tree}/" for tree in HOME_ASSISTANT_TREES)  # broad filters bring it back, and it is no stray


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


class Sorter:
    def __init__(self, directory: Directory, overflow: Overflow) -> None:
        self._directory, self._overflow = directory, overflow
        self.clocks = NodeClocks()
        self._busy: dict[Node, None] = {}  # whose decoders have events to give, now or later

    @property
    def is_assembling(self) -> bool:
        """Whether the mere passing of time may complete a reading."""
        return bool(self._busy)

    def sort(self, messages: Sequence[Message], until_s: float) -> Sorted:
        """All messages that arrived up to `until_s` are among these or earlier ones. Sort each message only once."""
        result, by_root, busy = Sorted(), self._directory.by_root, self._busy
        for message in messages:
            topic, payload, arrived_s, retained, redelivered, packet_id, _connection = message
            root, _, leaf = topic.partition("/")
            nodes = by_root.get(root)
            if nodes is None:
                nodes, leaf = self._directory.find(topic)
                if topic == ROUND_TRIP:
                    result.round_trips.append(payload)
                elif not nodes:
                    result.unclaimed += not topic.startswith(OWN_OUTPUT)
            for node in nodes:
                if node.decoder is None:
                    if not retained:  # such a copy is of unknown age, and sent because we subscribed
                        self._sort_native(result, node, leaf, message)
                elif retained:
                    node.decoder.seed(leaf, payload)
                else:
                    node.decoder.feed(leaf, payload, arrived_s)
                    busy[node] = None
                    if packet_id:
                        result.senders.add(node)
                    if redelivered:
                        node.redelivered = True
        self._busy = {node: None for node in busy if self._collect(result, node, until_s)}
        return result

    def sort_held(self, device: int, messages: Sequence[Message]) -> Sorted:
        """Telemetry from the overflow."""
        result = Sorted()
        if node := self._directory.by_pk.get(device):
            for message in messages:
                if message.topic in (ROWS, REFUSED_ROW):
                    rows = rows_of(message)
                    result.rows += rows
                    result.numbers += [(node, *number) for number in map(number_of, rows) if number[1] != NO_NUMBER]
                    result.was_set_aside = message.topic == REFUSED_ROW
                else:
                    self._sort_telemetry(result, node, message)
        return result

    def finish(self) -> Sorted:
        """The readings that are still being assembled, as far as they have come."""
        result = Sorted()
        for node in self._busy:
            if node.decoder:
                node.decoder.finish()
                self._take_events(result, node, node.decoder)
        return result

    def _collect(self, result: Sorted, node: Node, until_s: float) -> bool:
        """Returns whether the node's decoder has more to come."""
        decoder = node.decoder
        if decoder is None:
            return False
        if node.retired:
            decoder.finish()
        waits = not node.retired and decoder.advance(until_s)
        if decoder.events:
            self._take_events(result, node, decoder)
        return waits

    def _take_events(self, result: Sorted, node: Node, decoder: Decoder) -> None:
        for event in decoder.events:
            match event:
                case Sample(reading, at_s):
                    if node.rate_limit.admits(READING_BYTES, at_s, node.pk in self._overflow.held_bytes):
                        self._admit(result, node, [reading], at_s, node.redelivered, {})
                    else:
                        self._hold(
                            result, node, Message("", msgspec.json.encode(reading), at_s, redelivered=node.redelivered)
                        )
                case Status(online, at_s):
                    result.announcements[node.pk] = (online, at_s)
                case Trouble(code, reason, refused):
                    result.note(node, code, reason, refused=refused)
                case Hint(text):
                    result.hints[node.pk] = node.hint = text
        decoder.events.clear()
        node.redelivered = node.redelivered and decoder.open_round is not None

    def _sort_native(self, result: Sorted, node: Node, leaf: str, message: Message) -> None:
        if leaf == "telemetry":
            size, is_queueing = len(message.payload) + OVERHEAD_BYTES, node.pk in self._overflow.held_bytes
            if node.rate_limit.admits(size, message.arrived_s, is_queueing) or size > MAX_HELD_MESSAGE_BYTES:
                self._sort_telemetry(result, node, message)
            else:
                self._hold(result, node, message)
        elif leaf != "status":
            return  # what the server itself has sent
        elif (online := ANNOUNCEMENTS.get(message.payload[:20].strip().lower())) is not None:
            result.announcements[node.pk] = (online, message.arrived_s)
        elif message.payload:  # an empty one only clears the retained status
            result.note(node, "bad_status", "the status must be online or offline", refused=True)

    def _hold(self, result: Sorted, node: Node, message: Message) -> None:
        if not self._overflow.has_room(node.pk, message.size):
            result.note(node, "flood", "the node sends more than can ever be gone through", refused=True)
            return
        result.held.append((node.pk, message))
        if node.rate_limit.floods:
            reason = "the node sends far more than its share, so its messages wait until other nodes' are stored"
            result.note(node, "flooding", reason, refused=False)

    def _sort_telemetry(self, result: Sorted, node: Node, message: Message) -> None:
        decoded = native.decode(message.payload)
        for refusal in decoded.refusals:
            result.note(node, refusal.code, refusal.reason, refused=True)
        for boot, seq in decoded.refused_numbers:
            result.refused_numbers.append((node.pk, boot, seq))
            result.numbers.append((node, boot, seq))
        if decoded.readings:
            self._admit(result, node, decoded.readings, message.arrived_s, message.redelivered, decoded.bad_fields)

    def _admit(
        self,
        result: Sorted,
        node: Node,
        readings: Sequence[Reading],
        arrived_s: float,
        redelivered: bool,
        bad_fields: Mapping[int, Sequence[str]],
    ) -> None:
        clock = self.clocks[node.pk]
        skew_s = clock.skew_s
        present_s, moved = clock.place(readings, arrived_s, redelivered)
        if clock.skew_s != skew_s and not math.isnan(clock.skew_s):
            result.skews_s[node.pk] = clock.skew_s
        for index, reading in enumerate(readings):
            doubts = (
                moved + [(Flag.BAD_FIELD, reason) for reason in bad_fields[index]] if index in bad_fields else moved
            )
            self._add_row(result, node, reading, present_s, redelivered, doubts)
        result.last_heard_s[node.pk] = arrived_s

    def _add_row(
        self, result: Sorted, node: Node, reading: Reading, present_s: float, redelivered: bool, doubts: list[Doubt]
    ) -> None:
        if not node.has_read:
            node.has_read = True
            result.recognised.append(node.pk)
            result.problems.pop((node.pk, UNRECOGNISED), None)
        # Readings that take their arrival time each need their own, or they would be taken for repeats.
        clock = self.clocks[node.pk]
        stamp_s = max(round(present_s, 6), clock.stamp_s + MICROSECOND)
        if reading.calibrated and node.sensors:
            node.sensors.uncalibrate(reading, node.cells)
        flags = 0
        for flag, reason in doubts + validate(reading, stamp_s, node.wrap_a):
            if not flags & flag and flag is not Flag.NO_TIME:
                result.note(node, str(flag.name).lower(), reason, refused=False)
            flags |= flag
        if reading.ts == stamp_s:
            clock.stamp_s = round(stamp_s, 6)
        if reading.cells_v and len(reading.cells_v) > node.cells:
            reason = (
                f"{len(reading.cells_v)} cells arrive, but the device is set to {node.cells}; the rest are not used"
            )
            result.note(node, "extra_cells", reason, refused=False)
        if reading.boot is not None and reading.seq is not None:
            result.numbers.append((node, reading.boot, reading.seq))
        result.rows.append(to_row(node.pk, reading, int(flags), redelivered))
