"""The ingest role: take a batch from the broker, commit it, and only then acknowledge it."""

import logging
import math
import threading
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress

import psycopg
from sqlalchemy.orm import Session

from packwatch.server.broker.base import JOINED, BrokerError
from packwatch.server.broker.nats.cluster import NatsCluster
from packwatch.server.clock import Clock, system_clock
from packwatch.server.enrolment.service import restore_logins
from packwatch.server.ingest import silent_nodes
from packwatch.server.ingest.broker_sessions import BrokerSessions
from packwatch.server.ingest.cluster_sessions import ClusterSessions
from packwatch.server.ingest.message_queue import MAX_BATCH_MESSAGES, Message, MessageQueue
from packwatch.server.ingest.other_brokers import OtherBrokerClients
from packwatch.server.ingest.round_trip import RoundTrip
from packwatch.server.ingest.storing import Ingest
from packwatch.server.monitoring.heartbeat_url import HeartbeatCaller
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.runtime.roles import when_set
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, Driver, connect, describe, lacks_standby, open_engine
from packwatch.server.store.heartbeats import CANNOT_STORE, LISTENING_SINCE, SETTING_ASIDE, HeartbeatSender
from packwatch.server.store.notify import Channel, Listener, notify

BATCH_WAIT_S = 0.1
IDLE_WAIT_S = 1.0
RETRY_S = 1.0
LATELY_S = 60.0
OVERFLOW_EVERY_S = 1.0  # at least, even while live messages leave no time to spare
# A stock Mosquitto sends no more until these are acknowledged, so on a joined broker waiting would gain nothing.
STOCK_IN_FLIGHT_MESSAGES = 20

log = logging.getLogger(__name__)


def run(settings: Settings, endpoints: Endpoints, stop: threading.Event, clock: Clock = system_clock) -> None:
    with ExitStack() as stack:
        if isinstance(endpoints.broker, NatsCluster):
            stack.callback(endpoints.broker.answer_logins().close)
        _restore_logins(endpoints, stop)
        _serve(settings, endpoints, stop, clock)


def _serve(settings: Settings, endpoints: Endpoints, stop: threading.Event, clock: Clock) -> None:
    loop = _Loop(endpoints, stop, clock)
    for round_trip in loop.round_trips:
        threading.Thread(target=round_trip.keep_sending, args=(stop,), daemon=True).start()
    threading.Thread(target=silent_nodes.keep_explaining, args=(endpoints, stop, clock), daemon=True).start()
    when_set(stop, loop.queue.wake)
    if settings.heartbeat_url:
        caller = HeartbeatCaller(settings.heartbeat_url, open_engine(endpoints.database_url))
        arguments = (settings.heartbeat_every_s, stop, clock)
        threading.Thread(target=caller.keep_calling, args=arguments, daemon=True).start()
    try:
        while not stop.is_set():
            try:
                with connect(endpoints.database_url) as connection:
                    connection.autocommit = True
                    if lacks_standby(connection, endpoints.database_url):
                        log.warning("the database has no synchronous standby, so a failover could lose stored readings")
                    loop.serve(connection)
            except psycopg.Error as error:
                log.warning("%s, so the broker keeps them for now: %s", CANNOT_STORE, describe(error))
                stop.wait(RETRY_S)
    finally:
        loop.others.close()
        loop.sessions.close()


class _Loop:
    def __init__(self, endpoints: Endpoints, stop: threading.Event, clock: Clock) -> None:
        self._joined = endpoints.broker.kind == JOINED
        self._stop, self._clock = stop, clock
        self.queue = MessageQueue(STOCK_IN_FLIGHT_MESSAGES if self._joined else MAX_BATCH_MESSAGES)
        parts = len(endpoints.broker.accounts)
        self.sessions = (ClusterSessions if parts > 1 else BrokerSessions)(endpoints.broker, self.queue, clock)
        self.others = OtherBrokerClients(endpoints.broker, self.queue, clock, self.sessions.publish)
        self._ingest = Ingest(joined=self._joined)
        self._pending: list[Message] = []  # taken in, and kept across a database outage
        self._may_gather = True  # unless it has just waited, and no message came
        self._schema: object = None
        self._caught_up_s = 0.0
        self._set_aside_s = -math.inf
        self.round_trips = [RoundTrip(endpoints.broker, part=part) for part in range(parts)]

    def serve(self, connection: Driver) -> None:
        """Until told to stop, or until the connection is lost."""
        # A restore makes the tables anew, and then nothing that we remember about devices holds.
        schema = connection.execute("SELECT 'devices'::regclass::oid").fetchone()
        if self._schema not in (None, schema):
            self._ingest = Ingest(joined=self._joined)
        self._schema = schema
        self.sessions.lock_again(connection)
        self.others.take_commands(connection)
        self._pause_checks()
        listener = Listener(connection, Channel.DEVICES)
        heartbeat, listening_since, done = HeartbeatSender("ingest"), self._clock(), False
        while not done:
            try:
                done = self._step(connection)
                problem = self._broker_problem()
            except psycopg.Error as error:
                if connection.broken or self._stop.is_set():
                    raise
                # For instance a full disk. The connection stays, and with it our sessions and a way to say why.
                problem = f"{CANNOT_STORE}: {type(error).__name__}"
                log.warning("%s, so the broker keeps them for now: %s", CANNOT_STORE, describe(error))
                self._pause_checks()
            if problem or listening_since > self._clock():
                listening_since = self._clock()
            figures = {
                "dropped": self.queue.dropped,
                LISTENING_SINCE: listening_since.timestamp(),
                SETTING_ASIDE: int(time.monotonic() - self._set_aside_s < LATELY_S),
            }
            with suppress(psycopg.errors.DiskFull):
                heartbeat.beat(connection, self._clock(), problem, {**self._ingest.totals, **figures})
            if problem and problem.startswith(CANNOT_STORE):
                self._stop.wait(RETRY_S)
            is_idle = not (problem or self._stop.is_set()) and self.queue.is_empty and self._ingest.is_idle
            listener.wait(IDLE_WAIT_S if is_idle else 0, self.queue.wakeup)
            self._may_gather = not (is_idle and self.queue.is_empty)

    def _broker_problem(self) -> str | None:
        if problem := self.sessions.problem:
            self._pause_checks()
            return problem
        parts = self.sessions.parts or [0]
        self._pause_checks(but=parts)
        return next(filter(None, [self.round_trips[part].problem() for part in parts]), None)

    def _pause_checks(self, but: Collection[int] = ()) -> None:
        for part, round_trip in enumerate(self.round_trips):
            if part not in but:
                round_trip.pause()

    def _step(self, connection: Driver) -> bool:
        """Returns whether it has stopped, with all that it took in stored."""
        ingest, queue, clock = self._ingest, self.queue, self._clock
        if self._stop.is_set():
            queue.close()
        asked_s = clock().timestamp()
        if not self._pending and not ingest.is_retrying:
            gathers = self._may_gather and not (queue.closed or ingest.has_overflow)
            self._pending = queue.take(BATCH_WAIT_S if gathers else 0)
        # Behind a backlog, it is the time of arrival that shows a node to have fallen quiet, and not the clock.
        until_s = self._pending[-1].arrived_s if self._pending else asked_s
        self.sessions.acknowledge(ingest.store(connection, self._pending, clock(), until_s))
        for round_trip in self.round_trips:
            round_trip.note(ingest.round_trips, is_busy=queue.has_full_batch())
        taken, self._pending = len(self._pending), []
        if taken >= MAX_BATCH_MESSAGES:
            notify(connection, Channel.BACKLOG)
        done = queue.closed and not taken
        if done:
            self.sessions.acknowledge(ingest.finish(connection, clock()))
        elif ingest.has_overflow and (
            not queue.has_full_batch() or time.monotonic() > self._caught_up_s + OVERFLOW_EVERY_S
        ):
            set_aside = ingest.totals["set_aside"]
            ingest.catch_up(connection, clock())
            self._caught_up_s = time.monotonic()
            if ingest.totals["set_aside"] > set_aside:
                self._set_aside_s = self._caught_up_s
        self.sessions.maintain(connection, ingest)
        self.others.maintain(
            connection, ingest.directory, parts=self.sessions.parts, is_connected=not self.sessions.problem
        )
        for topic, payload in ingest.receipts.due(connection, clock()):
            self.sessions.publish(topic, payload)
        return done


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
