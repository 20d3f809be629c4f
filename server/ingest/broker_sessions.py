"""Which of the broker's sessions this ingest serves. They are numbered, and each is held through an advisory lock.

Session 0 takes everything. On Mosquitto, further ingests open further sessions and share the native telemetry with it;
on other brokers they stand by, and a cluster has `ClusterSessions` instead. The broker goes on queueing for the session
of an ingest that has died, so a living one resumes that too, and then empties and gives up all but its lowest. The
table `ingest_seats` lists the sessions that exist.
"""

import itertools
from collections.abc import Sequence
from datetime import datetime, timedelta

from packwatch.server.broker.base import Broker
from packwatch.server.clock import Clock
from packwatch.server.ingest.message_queue import Message, MessageQueue
from packwatch.server.ingest.session import BrokerSession
from packwatch.server.ingest.storing import Ingest
from packwatch.server.ingest.subscriptions import LEAVING, SHARE
from packwatch.server.store.database import Driver, Lock
from packwatch.server.store.heartbeats import STANDING_BY

LOOK_EVERY = timedelta(seconds=1)
GRACE = timedelta(seconds=3)  # after a restart of the database, the others need a moment to take their locks again
EMPTY_AFTER_S = 5.0


class BrokerSessions:
    def __init__(self, broker: Broker, queue: MessageQueue, clock: Clock) -> None:
        self._broker, self._queue, self._clock = broker, queue, clock
        self._sessions: dict[int, BrokerSession] = {}
        self._shared = False
        self._look_at = self._adopt_from = clock()

    @property
    def problem(self) -> str | None:
        return self._sessions[min(self._sessions)].problem if self._sessions else STANDING_BY

    @property
    def parts(self) -> list[int]:
        """The broker's one part is session 0's."""
        return [0] if 0 in self._sessions else []

    def lock_again(self, connection: Driver) -> None:
        """Call this on each new connection: the locks went with the old one."""
        for number in [number for number in self._sessions if not lock_session(connection, number)]:
            self._sessions.pop(number).close()
        self._look_at = self._clock()
        self._adopt_from = self._look_at + GRACE

    def maintain(self, connection: Driver, ingest: Ingest) -> None:
        now, directory = self._clock(), ingest.directory
        if not now < self._look_at <= now + LOOK_EVERY:  # also if the clock was set back
            self._look_at = now + LOOK_EVERY
            self._rearrange(connection, now)
        for number, session in self._sessions.items():
            session.listen(
                directory.filters(shared=self._shared)
                if number == 0
                else SHARE
                if number == min(self._sessions)
                else LEAVING
            )

    def acknowledge(self, messages: Sequence[Message]) -> None:
        for session in self._sessions.values():
            session.acknowledge(messages)

    def publish(self, topic: str, payload: bytes) -> None:
        if self._sessions:
            self._sessions[min(self._sessions)].client.publish(topic, payload)

    def close(self) -> None:
        self._queue.close()
        for session in self._sessions.values():
            session.close()

    def _rearrange(self, connection: Driver, now: datetime) -> None:
        can_share = self._broker.kind == "mosquitto"
        if not self._sessions:
            sessions = itertools.count() if can_share else (0,)
            if (number := next((number for number in sessions if lock_session(connection, number)), None)) is None:
                return
            if number:
                # Session 0's row stays for good, since going back to broad filters could miss or repeat messages.
                connection.execute("INSERT INTO ingest_seats VALUES (0), (%s) ON CONFLICT DO NOTHING", (number,))
            self._open(number)
        if not can_share:
            return
        known = {number for (number,) in connection.execute("SELECT seat FROM ingest_seats")}
        self._shared = bool(known)
        for number in sorted(known - self._sessions.keys()):
            if not now < self._adopt_from <= now + GRACE and lock_session(connection, number):
                self._open(number)
        for number in sorted(self._sessions)[1:]:
            session = self._sessions[number]
            if session.is_done(now.timestamp() - EMPTY_AFTER_S):
                self._sessions.pop(number).close()
                connection.execute("DELETE FROM ingest_seats WHERE seat = %s", (number,))
                connection.execute("SELECT pg_advisory_unlock(%s, %s)", (int(Lock.INGEST), number))

    def _open(self, number: int) -> None:
        self._sessions[number] = BrokerSession(
            self._broker.account, f"ingest-{number}" if number else "ingest", self._queue, self._clock
        )


def lock_session(connection: Driver, number: int) -> bool:
    ((taken,),) = connection.execute("SELECT pg_try_advisory_lock(%s, %s)", (int(Lock.INGEST), number))
    return bool(taken)
