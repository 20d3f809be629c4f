"""The worker role: passes in the main thread, and slow tasks beside it."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from sqlalchemy import Engine
from sqlalchemy.orm import Session

from packwatch.server.background import run_in_background
from packwatch.server.broker.base import JOINED
from packwatch.server.broker.parts import Downlink
from packwatch.server.clock import Clock, system_clock
from packwatch.server.discovery import job as discovery
from packwatch.server.home_assistant import job as home_assistant
from packwatch.server.learning import schedule
from packwatch.server.notifications import delivering
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.runtime.roles import when_set
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, Driver, connect, describe, driver, open_engine
from packwatch.server.store.notify import Channel, Listener
from packwatch.server.transfer import imports
from packwatch.server.worker import housekeeping
from packwatch.server.worker.warm_up import load_loops
from packwatch.server.worker.worker import Worker

PASS_EVERY_S = 0.25  # at most, for one pack; without new work, there is one for each sweep
# Most of a pass's cost is for each pack, and not for each reading. So while ingest has a backlog, the worker rests
# after a pass for as long again, up to this in a round of all packs. It then finds more readings of each, and leaves
# ingest the processor. At other times that would only delay the alarms.
LONGEST_REST_S = 1.0
BACKLOG_LASTS_S = 2.0
RETRY_S = 1.0
IMPORTS_EVERY_S = 10.0

log = logging.getLogger(__name__)


class _Wakeups(NamedTuple):
    stopping: socket.socket  # readable once the worker is to stop
    alarms: threading.Event
    tasks: tuple[threading.Event, ...]


def run(settings: Settings, endpoints: Endpoints, stop: threading.Event, clock: Clock = system_clock) -> None:
    load_loops(stop)
    engine = open_engine(endpoints.database_url)
    downlink = Downlink(endpoints.broker, "worker")

    def tidy() -> None:
        with connect(endpoints.database_url) as connection:
            connection.autocommit = True
            housekeeping.tidy(connection, clock(), settings.keep_readings_days)

    def in_background(module: str, is_due: Callable[[Driver], object]) -> None:
        with Session(engine) as session:
            due = is_due(driver(session))
        if due:
            run_in_background(module, endpoints.database_url)

    def learn() -> None:
        in_background("packwatch.server.learning.job", lambda connection: schedule.due_devices(connection, clock(), 1))

    def import_uploads() -> None:
        in_background("packwatch.server.transfer.job", imports.any_unfinished)

    def notify() -> float:
        return delivering.notify(engine, clock, settings.repeat_critical_every_s)

    def tell_home_assistant() -> None:
        home_assistant.publish(engine, endpoints.broker, stop, clock)

    def look_for_packs() -> None:
        discovery.listen(engine, endpoints.broker, stop, clock)

    if endpoints.broker.kind == JOINED and settings.discovery:
        _beside(look_for_packs, discovery.LOOK_EVERY_S, stop)
    _beside(learn, schedule.LOOK_EVERY_S, stop)
    _beside(tidy, housekeeping.EVERY.total_seconds(), stop)
    wakeup, waker = socket.socketpair()
    when_set(stop, waker.close)
    wakeups = _Wakeups(
        wakeup,
        alarms=_beside(notify, delivering.LOOK_EVERY_S, stop),
        tasks=(
            _beside(tell_home_assistant, home_assistant.LOOK_EVERY_S, stop),
            _beside(import_uploads, IMPORTS_EVERY_S, stop),
        ),
    )
    try:
        while not stop.is_set():
            try:
                _work(engine, downlink, stop, clock, wakeups)
            except DATABASE_ERRORS as error:
                log.warning("a pass failed, and will be done again: %s", describe(error))
                stop.wait(RETRY_S)
    finally:
        wakeup.close()
        downlink.close()
        engine.dispose()


def _work(engine: Engine, downlink: Downlink, stop: threading.Event, clock: Clock, wakeups: _Wakeups) -> None:
    with engine.connect() as connection:
        try:
            with Session(connection) as session, session.begin():
                listener = Listener(driver(session), Channel.WORK, Channel.TASKS, Channel.BACKLOG)
                # A pass that a crash undoes gets its jobs back and is done again, so it need not wait for the disk.
                driver(session).execute("SET synchronous_commit = off")
            worker, backlog_until_s = Worker(connection), 0.0
            while not stop.is_set():
                started_s = time.monotonic()
                for publication in worker.run_pass(clock(), can_send=downlink.is_connected, steady_s=started_s):
                    downlink.publish(*publication)
                ended_s = time.monotonic()
                if worker.changed_alarms:
                    wakeups.alarms.set()
                heard = listener.wait(0 if worker.busy else worker.may_rest_s, wakeups.stopping)
                for task in wakeups.tasks if Channel.TASKS in heard else ():
                    task.set()
                if Channel.BACKLOG in heard:
                    backlog_until_s = ended_s + BACKLOG_LASTS_S
                rest_s = min(ended_s - started_s, LONGEST_REST_S / worker.parts) if ended_s < backlog_until_s else 0.0
                if not worker.busy:
                    stop.wait(max(started_s + PASS_EVERY_S / worker.parts, ended_s + rest_s) - time.monotonic())
            worker.save()
        finally:
            connection.invalidate()  # back in the pool it would keep its shards


def _beside(task: Callable[[], float | None], every_s: float, stop: threading.Event) -> threading.Event:
    """Repeat a task in a thread, after the seconds that it returns or `every_s`, or when the returned event is set.

    Each commits in steps, so it may be cut off when the process ends.
    """
    wanted = threading.Event()

    def repeat() -> None:
        while not stop.is_set():
            wanted.clear()
            wait_s = None
            try:
                wait_s = task()
            except DATABASE_ERRORS as error:
                log.warning("%s failed, and will be tried again: %s", task.__name__, describe(error))
            except Exception:
                log.exception("%s failed, and will be tried again", task.__name__)
            wanted.wait(wait_s or every_s)

    threading.Thread(target=repeat, name=task.__name__, daemon=True).start()
    return wanted
