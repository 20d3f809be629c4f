"""Feeds stock firmware's messages to their decoders, which assemble a reading from many."""

from collections.abc import Iterable

from packwatch.firmware_bridge.formats.decoder import Decoder, Hint, Sample, Status, Trouble
from packwatch.server.ingest.batch import Batch, Delivery
from packwatch.server.ingest.directory import Node
from packwatch.server.ingest.message_queue import Message

Fragment = tuple[Node, Decoder, str, Message]  # with the rest of its topic


class Assembler:
    def __init__(self) -> None:
        self.busy: dict[Node, None] = {}  # whose decoders have events to give, now or later

    def assemble(self, batch: Batch, fragments: Iterable[Fragment], until_s: float) -> list[Delivery]:
        """The readings that are complete, given that all messages up to `until_s` have now been fed."""
        busy = self.busy
        for node, decoder, leaf, (_, payload, arrived_s, retained, redelivered, packet_id, _) in fragments:
            if retained:
                decoder.seed(leaf, payload)
                continue
            decoder.feed(leaf, payload, arrived_s)
            busy[node] = None
            if packet_id:
                batch.senders.add(node)
            if redelivered:
                node.redelivered = True
        self.busy, deliveries = {}, []
        for node in busy:
            if node.decoder is None:
                continue
            if node.retired:
                node.decoder.finish()
            elif node.decoder.advance(until_s):
                self.busy[node] = None
            if node.decoder.events:
                deliveries += _take_events(batch, node, node.decoder)
        return deliveries

    def finish(self, batch: Batch) -> list[Delivery]:
        """The readings that are still being assembled, as far as they have come."""
        deliveries = []
        for node in self.busy:
            if node.decoder:
                node.decoder.finish()
                deliveries += _take_events(batch, node, node.decoder)
        return deliveries


def _take_events(batch: Batch, node: Node, decoder: Decoder) -> list[Delivery]:
    deliveries = []
    for event in decoder.events:
        match event:
            case Sample(reading, at_s):
                deliveries.append(Delivery(node, [reading], at_s, node.redelivered))
            case Status(online, at_s):
                batch.announcements[node.pk] = (online, at_s)
            case Trouble(code, reason, refused):
                batch.note(node, code, reason, refused=refused)
            case Hint(text):
                batch.hints[node.pk] = node.hint = text
    decoder.events.clear()
    node.redelivered = node.redelivered and decoder.open_round is not None
    return deliveries
