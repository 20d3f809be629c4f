"""Keeps messages from being acknowledged while a reading that they belong to is still being assembled."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence

from packwatch.server.ingest.directory import Node
from packwatch.server.ingest.message_queue import Message


class Unacked:
    """MQTT wants acknowledgements in order, so a batch that waits holds up those after it."""

    def __init__(self) -> None:
        self._batches: deque[list[Message]] = deque()
        self._count = 0
        self._rounds: dict[Node, tuple[int, int]] = {}  # the open round, and the first batch that waits for it

    def without_repeats(self, messages: Sequence[Message]) -> Sequence[Message]:
        """A broker that tires of waiting sends a message again, which would look like the start of the next round."""
        if not any(message.redelivered for message in messages):
            return messages
        known = {_identity(message) for batch in self._batches for message in batch}
        fresh = []
        for message in messages:
            if not (message.packet_id and message.redelivered and _identity(message) in known):
                fresh.append(message)
                known.add(_identity(message))
        return fresh

    def add(self, messages: Iterable[Message], senders: Collection[Node]) -> None:
        """Call this after each run of the pipeline. `senders` are the nodes whose decoders were fed at QoS 1."""
        self._rounds = {
            node: held for node, held in self._rounds.items() if node.decoder and node.decoder.open_round == held[0]
        }
        for node in senders:
            if node.decoder and (open_round := node.decoder.open_round) is not None:
                self._rounds.setdefault(node, (open_round, self._count))
        if due := [message for message in messages if message.packet_id]:
            self._batches.append(due)
            self._count += 1

    def release(self) -> list[Message]:
        """Call this once all that it gave is committed."""
        first_waiting = min((batch for _, batch in self._rounds.values()), default=self._count)
        released: list[Message] = []
        while len(self._batches) > self._count - first_waiting:
            released += self._batches.popleft()
        return released


def _identity(message: Message) -> tuple[int, str, bytes]:
    return message.packet_id, message.topic, message.payload
