"""Which parts of a cluster this ingest serves. Each has a durable session, and is held through an advisory lock.

The broker queues for a part that nobody holds, and keeps two ingests off one session. It has no way to deal the
sessions out among them.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

from packwatch.server.broker.base import Broker
from packwatch.server.broker.parts import Downlink, part_of
from packwatch.server.clock import Clock
from packwatch.server.ingest.broker_sessions import LOOK_EVERY, lock_session
from packwatch.server.ingest.directory import Directory
from packwatch.server.ingest.message_queue import Message, MessageQueue
from packwatch.server.ingest.session import BrokerSession
from packwatch.server.ingest.storing import Ingest
from packwatch.server.store.database import Driver, Lock
from packwatch.server.store.heartbeats import STANDING_BY

PRESENT = 1_000_000  # every ingest holds this one in shared mode, so that they can be counted
GRACE = timedelta(seconds=10)  # for the others to find the database again, which may be on another machine now
HAND_OVER_WITHIN = timedelta(seconds=5)
CUT_OFF_AFTER = timedelta(seconds=30)
CUT_OFF = "cannot reach the cluster, or is refused by it"

INGESTS = """
    SELECT pid = pg_backend_pid() FROM pg_locks
    WHERE locktype = 'advisory' AND classid = %s AND objid = %s
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    ORDER BY pid
"""


class ClusterSessions:
    """In place of `BrokerSessions`."""

    def __init__(self, broker: Broker, queue: MessageQueue, clock: Clock) -> None:
        self._accounts, self._queue, self._clock = broker.accounts, queue, clock
        self._sessions: dict[int, BrokerSession] = {}
        self._leaving: dict[int, datetime] = {}  # since when
        self._look_at = self._change_from = clock()
        self._is_present, self._reached_at = True, clock()
        self._directory = Directory()
        # Any ingest may go through what another has held back, and then owes the receipts.
        self._downlink = Downlink(broker, "receipts")

    @property
    def problem(self) -> str | None:
        if not self._sessions:
            return STANDING_BY if self._is_present else CUT_OFF
        return next((session.problem for session in self._sessions.values() if session.problem), None)

    @property
    def parts(self) -> list[int]:
        return sorted(self._sessions.keys() - self._leaving.keys())

    def lock_again(self, connection: Driver) -> None:
        """Call this on each new connection: the locks went with the old one."""
        self._look_at = self._clock()
        if self._is_present:
            connection.execute("SELECT pg_advisory_lock_shared(%s, %s)", (int(Lock.INGEST), PRESENT))
            self._reached_at = self._look_at
        if self._sessions:
            self._change_from = self._look_at + GRACE
        for part in [part for part in self._sessions if not lock_session(connection, part)]:
            self._close(part)

    def maintain(self, connection: Driver, ingest: Ingest) -> None:
        now, self._directory = self._clock(), ingest.directory
        for part, since in list(self._leaving.items()):
            if self._sessions[part].is_settled or abs(now - since) > HAND_OVER_WITHIN:
                self._give_up(connection, part)
        if not now < self._look_at <= now + LOOK_EVERY and not now < self._change_from <= now + GRACE:
            self._look_at = now + LOOK_EVERY
            self._follow_broker(connection, now)
            if self._is_present:
                self._rearrange(connection, ingest, now)
        for session in self._sessions.values():
            session.listen(ingest.directory.filters())

    def acknowledge(self, messages: Sequence[Message]) -> None:
        for session in self._sessions.values():
            session.acknowledge(messages)

    def publish(self, topic: str, payload: bytes) -> None:
        nodes, _ = self._directory.find(topic)
        self._downlink.publish(nodes[0].login if nodes else None, topic, payload)

    def close(self) -> None:
        self._queue.close()
        for session in self._sessions.values():
            session.close()
        self._downlink.close()

    def _follow_broker(self, connection: Driver, now: datetime) -> None:
        """An ingest that cannot reach the cluster leaves its parts to those that may."""
        if self._downlink.is_connected:
            self._reached_at = now
        if self._is_present != (now - self._reached_at < CUT_OFF_AFTER):
            self._is_present = not self._is_present
            function = "pg_advisory_lock_shared" if self._is_present else "pg_advisory_unlock_shared"
            connection.execute(f"SELECT {function}(%s, %s)", (int(Lock.INGEST), PRESENT))
        for part in [] if self._is_present else list(self._sessions):
            self._give_up(connection, part)

    def _give_up(self, connection: Driver, part: int) -> None:
        self._close(part)
        connection.execute("SELECT pg_advisory_unlock(%s, %s)", (int(Lock.INGEST), part))

    def _rearrange(self, connection: Driver, ingest: Ingest, now: datetime) -> None:
        count = len(self._accounts)
        ingests = [is_ours for (is_ours,) in connection.execute(INGESTS, (int(Lock.INGEST), PRESENT))]
        share = len(range(ingests.index(True), count, len(ingests)))
        for part in self.parts[share:]:
            self._leaving[part] = now
            self._sessions[part].take_no_more()
        for part in range(count):
            if len(self.parts) < share and part not in self._sessions and lock_session(connection, part):
                nodes = ingest.directory.by_pk.values()
                ingest.take_over(connection, [node for node in nodes if part_of(node.login, count) == part])
                self._sessions[part] = BrokerSession(self._accounts[part], "ingest", self._queue, self._clock)

    def _close(self, part: int) -> None:
        self._leaving.pop(part, None)
        self._sessions.pop(part).close()
