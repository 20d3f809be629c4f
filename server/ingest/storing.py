"""What ingest does with messages, apart from the broker that brings them."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from packwatch.server.ingest.batch import Batch
from packwatch.server.ingest.directory import Directory, Node
from packwatch.server.ingest.message_queue import Message
from packwatch.server.ingest.overflow import Overflow
from packwatch.server.ingest.pipeline import Pipeline
from packwatch.server.ingest.receipts import Receipts
from packwatch.server.ingest.splitting import write_in_parts, write_piece
from packwatch.server.ingest.unacked import Unacked
from packwatch.server.store.database import Driver


class Ingest:
    def __init__(self, *, joined: bool = False) -> None:
        self._joined = joined
        self.totals: Counter[str] = Counter()
        self.receipts = Receipts()
        self.round_trips: list[bytes] = []  # of the batch last committed
        self.directory = Directory(joined=joined)
        self._overflow = Overflow()
        self._pipeline = Pipeline(self.directory, self._overflow)
        self._unacked = Unacked()
        self._unstored: Batch | None = None

    @property
    def is_retrying(self) -> bool:
        return self._unstored is not None

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to store until a message comes."""
        return not (self.is_retrying or self.has_overflow or self._pipeline.is_assembling)

    @property
    def has_overflow(self) -> bool:
        return bool(self._overflow.held_bytes)

    def store(
        self, connection: Driver, messages: Sequence[Message], now: datetime, until_s: float | None = None
    ) -> list[Message]:
        """Commit what the messages hold, and return those, of this call or earlier ones, that may be acknowledged.

        No message that arrived before `until_s`, by default now, may be still to come. After a database error, call
        this again with the same messages: the decoders have moved on, so what they gave is kept until committed.
        """
        if self._unstored is None:
            self._overflow.recount(connection, now.timestamp())
            self.directory.refresh(connection)
            self._pipeline.clocks.load(connection)
            fresh = self._unacked.without_repeats(messages)
            self._unstored = self._pipeline.run(fresh, now.timestamp() if until_s is None else until_s)
            # A user's broker may allow fewer messages in flight than a round has, and would never send the rest.
            self._unacked.add(messages, () if self._joined else self._unstored.senders)
            self.totals.update(messages=len(messages) - len(self._unstored.round_trips))
        return self._commit(connection, self._unstored, now)

    def finish(self, connection: Driver, now: datetime) -> list[Message]:
        """Before stopping: commit the readings that are still being assembled."""
        self._unstored = self._pipeline.finish()
        self._unacked.add((), ())
        return self._commit(connection, self._unstored, now)

    def take_over(self, connection: Driver, nodes: Sequence[Node]) -> None:
        """Call this between batches, before hearing nodes that another ingest may have heard."""
        self.directory.start_afresh(connection, nodes)
        self._pipeline.clocks.load(connection, again={node.pk for node in nodes})

    def catch_up(self, connection: Driver, now: datetime) -> None:
        """Go through one piece of what has been held back."""
        with connection.transaction():
            batch = self._pipeline.run_held(*self._overflow.take(connection))
            write_piece(connection, batch, now)
        self._count(batch, now)

    def _commit(self, connection: Driver, batch: Batch, now: datetime) -> list[Message]:
        if not batch.is_empty:
            write_in_parts(connection, batch, now)
        self._unstored, self.round_trips = None, batch.round_trips
        self._count(batch, now)
        return self._unacked.release()

    def _count(self, batch: Batch, now: datetime) -> None:
        self._overflow.add(batch.held)
        self.receipts.owe(batch.numbers, now)
        self.totals.update(
            readings=batch.stored,
            duplicates=batch.repeated,
            set_aside=batch.set_aside,
            refused=batch.refused,
            unclaimed=batch.unclaimed,
            held_back=len(batch.held),
        )
