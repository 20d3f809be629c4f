"""The ingest role: take a batch from the broker, commit it, and only then acknowledge it."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from datetime import datetime

import psycopg
from sqlalchemy.orm import Session

from packwatch.server.broker.base import BrokerError
from packwatch.server.clock import Clock, system_clock
from packwatch.server.fleet.enrolment import restore_logins
from packwatch.server.ingest.intake import Intake, Message
from packwatch.server.ingest.receipts import Receipts
from packwatch.server.ingest.sorting import Sorter
from packwatch.server.ingest.writer import Directory, write
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, Driver, connect, describe, open_engine
from packwatch.server.store.heartbeats import LISTENING_SINCE, Pulse

BATCH_WAIT_S = 0.1
RETRY_S = 1.0

log = logging.getLogger(__name__)


class Ingest:
    """What ingest does with messages, apart from the broker that brings them."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self.receipts = Receipts()
        self._directory = Directory()
        self._sorter = Sorter()

    def store(self, connection: Driver, messages: Sequence[Message], now: datetime) -> None:
        """On return the messages are committed, and may be acknowledged."""
        with connection.transaction():
            self._directory.refresh(connection)
            batch = self._sorter.sort(messages, self._directory.nodes)
            stored = write(connection, batch, now)
        self.receipts.owe(batch.numbers, now)
        self.totals.update(
            messages=len(messages),
            readings=stored,
            duplicates=len(batch.rows) - stored,
            refused=batch.refused,
            unclaimed=batch.unclaimed,
        )


def run(settings: Settings, endpoints: Endpoints, stop: threading.Event, clock: Clock = system_clock) -> None:
    intake, ingest = Intake(endpoints.broker, clock), Ingest()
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
        if not pending:
            pending += intake.take(0 if stopping else BATCH_WAIT_S)
        if pending:
            ingest.store(connection, pending, clock())
            intake.acknowledge(pending)
            pending.clear()
        for topic, payload in ingest.receipts.due(connection, clock()):
            intake.client.publish(topic, payload)
        if intake.problem:
            listening_since = clock()
        pulse.beat(connection, clock(), intake.problem, {**ingest.totals, LISTENING_SINCE: listening_since.timestamp()})
        if stopping:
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
