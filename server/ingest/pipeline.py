"""From a batch of messages to rows, in stages: route, assemble, limit, decode, date and validate.

Each stage notes in the batch what it takes out, and no input makes one fail. From `decode` on they are generators, so
a reading has become a row before the next one takes up room in the processor's cache.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import msgspec

from packwatch.devices.reading import Flag, Reading
from packwatch.devices.validation import Doubt, validate_time, validate_values
from packwatch.firmware_bridge import native
from packwatch.firmware_bridge.formats.decoder import UNRECOGNISED
from packwatch.server.broker.base import HOME_ASSISTANT_TREES
from packwatch.server.ingest.assembly import Assembler, Fragment
from packwatch.server.ingest.batch import Batch, Delivery, Telemetry
from packwatch.server.ingest.directory import Directory, Node
from packwatch.server.ingest.message_queue import OVERHEAD_BYTES, Message
from packwatch.server.ingest.overflow import READING_BYTES, REFUSED_ROW, ROWS, Overflow, rows_of
from packwatch.server.ingest.round_trip import TOPIC as ROUND_TRIP
from packwatch.server.ingest.timing import NodeClocks
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.readings import NO_NUMBER, number_of, to_row

MAX_HELD_MESSAGE_BYTES = native.MAX_PAYLOAD_BYTES + OVERHEAD_BYTES  # a larger one is refused at once, which is cheap
ANNOUNCEMENTS = {b"online": True, b"offline": False}
OWN_OUTPUT = tuple(f"{tree}/" for tree in HOME_ASSISTANT_TREES)  # broad filters bring it back, and it is no stray

Dated = tuple[Node, Reading, bool, list[Doubt]]  # with whether its message was sent before, and its doubts so far


class Pipeline:
    def __init__(self, directory: Directory, overflow: Overflow) -> None:
        self._directory, self._overflow = directory, overflow
        self._assembler = Assembler()
        self.clocks = NodeClocks()

    @property
    def is_assembling(self) -> bool:
        """Whether the mere passing of time may complete a reading."""
        return bool(self._assembler.busy)

    def run(self, messages: Sequence[Message], until_s: float) -> Batch:
        """All messages that arrived up to `until_s` are among these or earlier ones. Pass each message only once."""
        batch = Batch()
        telemetry, fragments = route(batch, self._directory, messages)
        assembled = self._assembler.assemble(batch, fragments, until_s)
        telemetry, assembled = limit(batch, self._overflow, telemetry, assembled)
        deliveries = chain(decode(batch, telemetry), assembled)
        dated = date(batch, self.clocks, deliveries)
        validate(batch, dated)
        return batch

    def run_held(self, device: int, messages: Sequence[Message]) -> Batch:
        """What the limit has held back goes through the stages after it. Rows have been through them all."""
        batch, telemetry = Batch(), []
        if node := self._directory.by_pk.get(device):
            for message in messages:
                if message.topic in (ROWS, REFUSED_ROW):
                    rows = rows_of(message)
                    batch.rows += rows
                    batch.numbers += [(node, *number) for number in map(number_of, rows) if number[1] != NO_NUMBER]
                    batch.was_set_aside = message.topic == REFUSED_ROW
                else:
                    telemetry.append((node, message))
        validate(batch, date(batch, self.clocks, decode(batch, telemetry)))
        return batch

    def finish(self) -> Batch:
        """The readings that are still being assembled, as far as they have come."""
        batch = Batch()
        _, assembled = limit(batch, self._overflow, [], self._assembler.finish(batch))
        validate(batch, date(batch, self.clocks, assembled))
        return batch


def route(batch: Batch, directory: Directory, messages: Iterable[Message]) -> tuple[list[Telemetry], list[Fragment]]:
    """Find the packs that each message is for. Native nodes' statuses end here."""
    telemetry: list[Telemetry] = []
    fragments: list[Fragment] = []
    by_root = directory.by_root
    for message in messages:
        topic = message.topic
        root, _, leaf = topic.partition("/")
        if (nodes := by_root.get(root)) is None:
            nodes, leaf = directory.find(topic)
            if topic == ROUND_TRIP:
                batch.round_trips.append(message.payload)
            elif not nodes:
                batch.unclaimed += not topic.startswith(OWN_OUTPUT)
        for node in nodes:
            if node.decoder is not None:
                fragments.append((node, node.decoder, leaf, message))
            elif message.retained:
                continue  # such a copy is of unknown age, and sent because we subscribed
            elif leaf == "telemetry":
                telemetry.append((node, message))
            elif leaf == "status":  # on its other topics is what the server itself has sent
                _announce(batch, node, message)
    return telemetry, fragments


def _announce(batch: Batch, node: Node, message: Message) -> None:
    if (online := ANNOUNCEMENTS.get(message.payload[:20].strip().lower())) is not None:
        batch.announcements[node.pk] = (online, message.arrived_s)
    elif message.payload:  # an empty one only clears the retained status
        batch.note(node, "bad_status", "the status must be online or offline", refused=True)


def limit(
    batch: Batch, overflow: Overflow, telemetry: Iterable[Telemetry], assembled: Iterable[Delivery]
) -> tuple[list[Telemetry], list[Delivery]]:
    """Hold back what exceeds a node's share. It comes before decoding, which is what a flood would cost."""
    passed, whole, held_bytes = [], [], overflow.held_bytes
    for pair in telemetry:
        node, message = pair
        size = len(message.payload) + OVERHEAD_BYTES
        if node.rate_limit.admits(size, message.arrived_s, node.pk in held_bytes) or size > MAX_HELD_MESSAGE_BYTES:
            passed.append(pair)
        else:
            _hold(batch, overflow, node, message)
    for delivery in assembled:
        node, at_s = delivery.node, delivery.arrived_s
        if node.rate_limit.admits(READING_BYTES, at_s, node.pk in held_bytes):
            whole.append(delivery)
        else:
            payload = msgspec.json.encode(delivery.readings[0])
            _hold(batch, overflow, node, Message("", payload, at_s, redelivered=delivery.redelivered))
    return passed, whole


def _hold(batch: Batch, overflow: Overflow, node: Node, message: Message) -> None:
    if not overflow.has_room(node.pk, message.size):
        batch.note(node, "flood", "the node sends more than can ever be gone through", refused=True)
        return
    batch.held.append((node.pk, message))
    if node.rate_limit.floods:
        reason = "the node sends far more than its share, so its messages wait until other nodes' are stored"
        batch.note(node, "flooding", reason, refused=False)


def decode(batch: Batch, telemetry: Iterable[Telemetry]) -> Iterator[Delivery]:
    """A refused reading still gets its receipt, since sending it again would be no use."""
    for node, message in telemetry:
        decoded = native.decode(message.payload)
        for refusal in decoded.refusals:
            batch.note(node, refusal.code, refusal.reason, refused=True)
        for boot, seq in decoded.refused_numbers:
            batch.refused_numbers.append((node.pk, boot, seq))
            batch.numbers.append((node, boot, seq))
        if decoded.readings:
            yield Delivery(node, decoded.readings, message.arrived_s, message.redelivered, decoded.bad_fields)


def date(batch: Batch, clocks: NodeClocks, deliveries: Iterable[Delivery]) -> Iterator[Dated]:
    """Give each reading a possible time that keeps its node's live ones in order."""
    for delivery in deliveries:
        node, clock = delivery.node, clocks[delivery.node.pk]
        skew_s = clock.skew_s
        present_s, moved = clock.place(delivery.readings, delivery.arrived_s, delivery.redelivered)
        if clock.skew_s != skew_s and not math.isnan(clock.skew_s):
            batch.skews_s[node.pk] = clock.skew_s
        batch.last_heard_s[node.pk] = delivery.arrived_s
        for index, reading in enumerate(delivery.readings):
            doubts = moved.copy()
            if index in delivery.bad_fields:
                doubts += [(Flag.BAD_FIELD, reason) for reason in delivery.bad_fields[index]]
            if not validate_time(reading, present_s, doubts):
                # Readings that take their arrival time each need their own, or they would be taken for repeats.
                reading.ts = clock.stamp_s = round(max(present_s, clock.stamp_s + MICROSECOND), 6)
            yield node, reading, delivery.redelivered, doubts


def validate(batch: Batch, dated: Iterable[Dated]) -> None:
    """Take out what cannot be a measurement, and make a row of the rest."""
    for node, reading, redelivered, doubts in dated:
        if not node.has_read:
            node.has_read = True
            batch.recognised.append(node.pk)
            batch.problems.pop((node.pk, UNRECOGNISED), None)
        if reading.calibrated and node.sensors:
            node.sensors.uncalibrate(reading, node.cells)
        validate_values(reading, node.wrap_a, doubts)
        flags = 0
        for flag, reason in doubts:
            if not flags & flag and flag is not Flag.NO_TIME:
                batch.note(node, str(flag.name).lower(), reason, refused=False)
            flags |= flag
        if reading.cells_v and (count := len(reading.cells_v)) > node.cells:
            reason = f"{count} cells arrive, but the device is set to {node.cells}; the rest are not used"
            batch.note(node, "extra_cells", reason, refused=False)
        if reading.boot is not None and reading.seq is not None:
            batch.numbers.append((node, reading.boot, reading.seq))
        batch.rows.append(to_row(node.pk, reading, int(flags), redelivered))
