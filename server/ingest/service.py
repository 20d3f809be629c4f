"""The ingest role: take a batch from the broker, commit it, and only then acknowledge it."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from datetime import datetime

import psycopg
from sqlalchemy.orm import Session

from packwatch.server.broker.base import JOINED, BrokerError
from packwatch.server.clock import Clock, system_clock
from packwatch.server.fleet.enrolment import restore_logins
from packwatch.server.ingest.directory import Directory
from packwatch.server.ingest.holding import Holding
from packwatch.server.ingest.intake import Intake, Message
from packwatch.server.ingest.receipts import Receipts
from packwatch.server.ingest.sorting import Sorted, Sorter
from packwatch.server.ingest.writer import write
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, Driver, connect, describe, open_engine
from packwatch.server.store.heartbeats import LISTENING_SINCE, Pulse

BATCH_WAIT_S = 0.1
RETRY_S = 1.0

log = logging.getLogger(__name__)


class Ingest:
    """What ingest does with messages, apart from the broker that brings them."""

    def __init__(self, *, joined: bool = False) -> None:
        self._joined = joined
        self.totals: Counter[str] = Counter()
        self.receipts = Receipts()
        self.directory = Directory(joined=joined)
        self._sorter = Sorter(self.directory)
        self._holding = Holding()
        self._unstored: Sorted | None = None

    def store(
        self, connection: Driver, messages: Sequence[Message], now: datetime, until_s: float | None = None
    ) -> list[Message]:
        """Commit what the messages hold, and return those, of this call or earlier ones, that may be acknowledged.

        No message that arrived before `until_s`, by default now, may be still to come. After a database error, call
        this again with the same messages: sorting has moved the decoders on, so its result is kept until committed.
        """
        if self._unstored is None:
            self.directory.refresh(connection)
            fresh = self._holding.without_repeats(messages)
            self._unstored = self._sorter.sort(fresh, now.timestamp() if until_s is None else until_s)
            # A user's broker may allow fewer messages in flight than a round has, and would never send the rest.
            self._holding.add(messages, () if self._joined else self._unstored.senders)
            self.totals.update(messages=len(messages))
        return self._commit(connection, self._unstored, now)

    def finish(self, connection: Driver, now: datetime) -> list[Message]:
        """Before stopping: commit the readings that are still being assembled."""
        self._unstored = self._sorter.finish()
        self._holding.add((), ())
        return self._commit(connection, self._unstored, now)

    def _commit(self, connection: Driver, batch: Sorted, now: datetime) -> list[Message]:
        stored = 0
        if not batch.is_empty:
            with connection.transaction():
                stored = write(connection, batch, now)
        self._unstored = None
        self.receipts.owe(batch.numbers, now)
        self.totals.update(
            readings=stored, duplicates=len(batch.rows) - stored, refused=batch.refused, unclaimed=batch.unclaimed
        )
        return self._holding.release()

    @property
    def is_retrying(self) -> bool:
        return self._unstored is not None


def run(settings: Settings, endpoints: Endpoints, stop: threading.Event, clock: Clock = system_clock) -> None:
    intake, ingest = Intake(endpoints.broker, clock), Ingest(joined=endpoints.broker.kind == JOINED)
    intake.start()
    pending: list[Message] = []  # taken in, and kept across a database outage
    try:
        _restore_logins(endpoints, stop)
        while not stop.is_set():
            try:
                with connect(endpoints.database_url) as connection:
                    connection.autocommit = True
                    _serve(connection, intake, ingest, pending, stop, clock)
            except psycopg.Error as error:
                log.warning("cannot store readings, so the broker keeps them for now: %s", describe(error))
                stop.wait(RETRY_S)
    finally:
        intake.close()


def _serve(
    connection: Driver, intake: Intake, ingest: Ingest, pending: list[Message], stop: threading.Event, clock: Clock
) -> None:
    pulse, listening_since = Pulse("ingest"), clock()
    while True:
        stopping = stop.is_set()
        if stopping:
            intake.stop_taking()
        asked_s = clock().timestamp()
        if not pending and not ingest.is_retrying:
            pending += intake.take(0 if stopping else BATCH_WAIT_S)
        # Behind a backlog, it is the time of arrival that shows a node to have fallen quiet, and not the clock.
        until_s = pending[-1].arrived_s if pending else asked_s
        intake.acknowledge(ingest.store(connection, pending, clock(), until_s))
        drained = stopping and not pending
        pending.clear()
        if drained:
            intake.acknowledge(ingest.finish(connection, clock()))
        intake.listen(ingest.directory.needs.filters())
        for topic, payload in ingest.receipts.due(connection, clock()):
            intake.client.publish(topic, payload)
        if intake.problem:
            listening_since = clock()
        pulse.beat(connection, clock(), intake.problem, {**ingest.totals, LISTENING_SINCE: listening_since.timestamp()})
        if drained:
            return


def _restore_logins(endpoints: Endpoints, stop: threading.Event) -> None:
    engine = open_engine(endpoints.database_url)
    try:
        while not stop.is_set():
            try:
                with Session(engine) as session, session.begin():
                    lost = restore_logins(session, endpoints.broker)
            except (BrokerError, *DATABASE_ERRORS) as error:
                log.warning("cannot check the broker's logins yet: %s", describe(error))
                stop.wait(RETRY_S)
                continue
            if lost:
                log.warning("the broker has no login for %d devices; rotate their keys: %s", len(lost), lost[:20])
            return
    finally:
        engine.dispose()
